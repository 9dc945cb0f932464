"""Subcommands that close the loop."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from typer import Argument, Exit, Option

import neuralpi_cli
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.runs.layout import CHECKPOINT
from neuralpi_cli._commands.inquiries import conclude_replay, conclude_search
from neuralpi_cli._commands.options import (
    Device,
    Junit,
    Master,
    Quiet,
    RunFolder,
    RunOut,
    Scheduler,
    Settings,
    StudyName,
    Verbose,
    Workers,
    next_command,
    overrides,
    with_master,
)
from neuralpi_cli._layout import verdict_lines
from neuralpi_cli._status import Status
from neuralpi_cli._terminal import terminal

if TYPE_CHECKING:
    from cosim import Report


def run(
    study: StudyName,
    out: RunOut = None,
    device: Device = "auto",
    settings: Settings = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    junit: Junit = None,
    master: Master = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Train, export, build the plant, validate and report.

    \b
    Example:
      neuralpi run ne39 --out runs/first --set seed=1
    """
    report = neuralpi_cli.run(
        study,
        out,
        device=device,
        overrides=_overrides_of_attempt(study, out, with_master(settings, master), junit),
        scheduler=scheduler,
        workers=workers,
        junit=junit,
        progress=terminal,
    )
    _conclude(report)


def validate(
    source: Annotated[
        str, Argument(metavar="RUN|STUDY", help="A run folder, or a study with nothing to train.")
    ],
    plant: Annotated[
        Path | None, Option(metavar="FILE.fmu", help="Validate against this plant.")
    ] = None,
    controller: Annotated[
        Path | None, Option(metavar="FILE", help="Validate this ONNX file or controller FMU.")
    ] = None,
    out: RunOut = None,
    settings: Settings = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    junit: Junit = None,
    master: Master = None,
    scenario: Annotated[
        int | None, Option(min=1, metavar="N", help="Replay this scenario alone.")
    ] = None,
    largest_stress: Annotated[
        str | None,
        Option(metavar="KEY", help="Find the largest value of this stress that still passes."),
    ] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Judge the exported controller in closed loop.

    \b
    Example:
      neuralpi validate runs/ne39 --out runs/late --set validation.stress.delay=1
    """
    import cosim
    from cosim.commands import run_folder_of

    settings = with_master(settings, master)
    if scenario is None and largest_stress is None:
        _overrides_of_attempt(source, out or run_folder_of(source), settings, junit)
    options: dict[str, Any] = {
        "plant": plant,
        "controller": controller,
        "overrides": overrides(settings),
        "progress": terminal,
    }
    if scenario is not None:
        _refuse_beside(
            "--scenario", largest_stress=largest_stress, junit=junit, scheduler=scheduler
        )
        trace = (out or run_folder_of(source) or Path(source)) / f"trace-{scenario}.csv"
        conclude_replay(cosim.replay(source, scenario, trace, **options))
    options |= {"scheduler": scheduler, "workers": workers}
    if largest_stress is not None:
        _refuse_beside("--largest-stress", out=out, junit=junit)
        conclude_search(cosim.largest_stress(source, largest_stress, **options))
    report = cosim.validate(source, out, junit=junit, **options)
    _conclude(report)


def compare(
    study: StudyName,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder; by default one under runs/.")
    ] = None,
    device: Device = "auto",
    settings: Settings = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Train and validate the paper's controllers side by side.

    \b
    Example:
      neuralpi compare platoon --set validation.scenarios=1000
    """
    comparison = neuralpi_cli.compare(
        study, out, device=device, overrides=overrides(settings), progress=terminal
    )
    terminal.result(str(comparison), "", f"Open {comparison.path} for the plots.")


def federate(
    run: RunFolder,
    broker: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The broker; by default the study's.")
    ] = None,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="Simulated time; by default the study's.")
    ] = None,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="How long to wait for a peer.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write what was measured and sent.")
    ] = None,
    settings: Settings = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Run the exported controller as a HELICS federate.

    \b
    Example:
      neuralpi federate runs/ne39 --broker 127.0.0.1:23404
    """
    import cosim
    from neuralpi.common.files import write_whole
    from neuralpi.runs.results import refuse_foreign_trace

    if out:
        refuse_foreign_trace(out)
    trace = cosim.run_federate(
        run,
        broker=broker,
        duration=duration,
        timeout=timeout,
        overrides=overrides(settings),
        progress=terminal,
    )
    kept = f"The trace is in {write_whole(out, trace.to_csv(index=False))}." if out else ""
    terminal.result(f"The federation ended after {len(trace)} samples. {kept}".strip())


def _overrides_of_attempt(
    source: str, out: Path | None, settings: list[str] | None, junit: Path | None
) -> dict[str, Any]:
    """A `--set` that cannot be read refuses the attempt, as a wrong value does."""
    from cosim.commands import attempt

    try:
        return overrides(settings)
    except InputError:
        with attempt(source, out, None, junit):
            raise


def _refuse_beside(option: str, **others: object) -> None:
    for name, value in others.items():
        if value is not None:
            raise InputError(
                f"--{name.replace('_', '-')} does not go with {option}. Leave one out."
            )


def _conclude(report: "Report") -> NoReturn:
    folder = report.path.parent
    terminal.result(*verdict_lines(report), f"Results are in {folder}; open {report.path}.")
    if report.plant_fault:
        raise NeuralPIError(report.plant_fault)
    if report.not_validated:
        terminal.result(f"The run {folder} itself is not validated. {report.not_validated}")
    elif report.passed and (folder / CHECKPOINT).is_file():
        terminal.result(next_command("export", folder, "--format", "fmu3"))
    raise Exit(Status.PASSED if report.passed else Status.FAILED)
