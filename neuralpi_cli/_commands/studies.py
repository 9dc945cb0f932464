"""Subcommands that make a study, or train one."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import neuralpi
from neuralpi_cli._commands.options import (
    AsJson,
    Device,
    Quiet,
    RunOut,
    Settings,
    StudyName,
    Verbose,
    next_command,
    overrides,
)
from neuralpi_cli._status import Status
from neuralpi_cli._terminal import terminal


def init(
    source: Annotated[
        str, Argument(metavar="NAME|FILE", help="A built-in study, an FMU or a Modelica file.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The study to write; by default NAME.toml.")
    ] = None,
    settings: Settings = None,
    model: Annotated[
        str | None, Option(metavar="NAME", help="The model, if a Modelica file has several.")
    ] = None,
    libraries: Annotated[
        list[Path] | None,
        Option("--library", metavar="PATH", help="A Modelica library; may be repeated."),
    ] = None,
    probe: Annotated[
        bool | None,
        Option(help="Run the plant to find its signs and times; by default for Modelica only."),
    ] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write a commented study to start from.

    \b
    Example:
      neuralpi init platoon --out mine.toml
    """
    from neuralpi_cli._starting_study import init_study

    written = init_study(
        source,
        out,
        overrides=overrides(settings),
        model=model,
        libraries=libraries or (),
        probe=probe,
        progress=terminal,
    )
    terminal.result(f"Wrote {written}. Edit it to suit.", next_command("run", written))


def import_case(
    case: Annotated[Path, Argument(metavar="CASE", help="A .m, .mat, .raw or pandapower .json.")],
    out: Annotated[Path, Option(metavar="STUDY", help="The study to write.")],
    dyr: Annotated[
        Path | None, Option(metavar="FILE", help="Machine data: PSS/E .dyr, or CSV.")
    ] = None,
    frequency: Annotated[
        float | None, Option(metavar="HZ", help="Nominal frequency, where the case states none.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier study.")] = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Turn a power-flow case into a study.

    \b
    Example:
      neuralpi import npcc.raw --dyr npcc.dyr --out npcc.toml
    """
    terminal(f"Importing {case.name}")
    found = neuralpi.import_case(case, out, dyr=dyr, frequency=frequency, overwrite=overwrite)
    if as_json:
        keys = ("buses", "units", "nodes", "losses_mw", "assumptions")
        terminal.result(json.dumps({key: getattr(found, key) for key in keys}, indent=2))
        return
    terminal.result(
        f"{found.buses} buses and {found.units} units in service, reduced to {found.nodes} nodes; "
        f"losses {found.losses_mw:.4g} MW.",
        "Assumptions:",
        *(f"  - {assumption}" for assumption in found.assumptions),
        f"Wrote {found.study}.",
        next_command("run", found.study),
    )


def train(
    study: StudyName,
    out: RunOut = None,
    device: Device = "auto",
    settings: Settings = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Train a controller, or go on where training stopped.

    The exit status is 1 if it cannot meet one of the study's requirements.

    \b
    Example:
      neuralpi train ne39 --out runs/quick --set training.episodes=100
    """
    from neuralpi.runs.checkpoint import read_checkpoint
    from neuralpi.runs.goals import unmet_goals
    from neuralpi.runs.layout import CHECKPOINT
    from neuralpi_cli import _pipeline

    loaded = neuralpi.load_study(study, overrides(settings))
    run = _pipeline.train(loaded, out, device=device, progress=terminal)
    terminal.result(f"The controller is in {run.path}.", next_command("validate", run.path))
    if any(one.is_requirement for one in unmet_goals(read_checkpoint(run.path / CHECKPOINT))):
        raise Exit(Status.FAILED)
