"""Subcommands that write an ONNX file or an FMU, or say what one holds."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from neuralpi_cli._commands.options import (
    AsJson,
    Platforms,
    Quiet,
    RunFolder,
    Verbose,
    next_command,
    overrides,
    platform_list,
)
from neuralpi_cli._terminal import terminal


def export(
    run: RunFolder,
    format: Annotated[
        Literal["onnx", "fmu2", "fmu3", "ssp", "modelica"],
        Option(case_sensitive=False, help="The form."),
    ] = "onnx",
    per_node: Annotated[
        bool, Option("--per-node", help="A file for each node, and a manifest of the wiring.")
    ] = False,
    platforms: Platforms = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="Where to write; by default in the run folder.")
    ] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write a controller as ONNX, an FMU, an SSP system or a Modelica block.

    \b
    Example:
      neuralpi export runs/ne39 --format fmu3 --out controller.fmu
    """
    from export import export_controller
    from neuralpi.runs.verdict import verdict_on_run

    written = export_controller(
        run,
        out,
        format=format,
        per_node=per_node,
        platforms=platform_list(platforms),
        progress=terminal,
    )
    is_one_controller = format not in ("ssp", "modelica") and not per_node
    step = ("validate", run, "--controller", written) if is_one_controller else ("inspect", written)
    if written.is_dir():
        suffix = {"onnx": "onnx", "modelica": "mo"}.get(format, "fmu")
        step = ("inspect", next(written.glob(f"node_1.{suffix}")))
    verdict = f"Verdict on its weights: {verdict_on_run(run)}".removesuffix(".")
    terminal.result(f"Wrote {written}.", f"{verdict}.", next_command(*step))


def build_fmu(
    source: Annotated[Path, Argument(metavar="FILE.mo", help="Modelica source.")],
    out: Annotated[Path, Option(metavar="FILE.fmu", help="The FMU to write.")],
    model: Annotated[
        str | None, Option(metavar="NAME", help="The model, if the file has several.")
    ] = None,
    fmi: Annotated[int, Option(min=2, max=3, metavar="2|3", help="The FMI version.")] = 2,
    platforms: Platforms = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Change a parameter; may be repeated."),
    ] = None,
    compiler: Annotated[
        Literal["auto", "builtin", "openmodelica"],
        Option(
            case_sensitive=False,
            help="auto is the built-in one, and OpenModelica for what that does not cover.",
        ),
    ] = "auto",
    libraries: Annotated[
        list[Path] | None,
        Option("--library", metavar="PATH", help="A Modelica library; may be repeated."),
    ] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Compile a Modelica model into an FMU.

    \b
    Example:
      neuralpi build-fmu Tanks.mo --model Tanks --out tanks.fmu
    """
    import fmu_models
    from fmu_models.study_models import plant_in

    written = fmu_models.build_fmu(
        source,
        model or plant_in(source, None, ()).model,
        out,
        fmi=fmi,
        platforms=platform_list(platforms),
        parameters=overrides(settings),
        compiler=compiler,
        libraries=libraries or (),
        progress=terminal,
    )
    terminal.result(f"Wrote {written}.", next_command("init", written))


def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="An FMU, ONNX or SSP file, or a run.")],
    as_json: AsJson = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Say what an FMU, an exported controller or a run holds.

    \b
    Example:
      neuralpi inspect runs/ne39/controller.onnx --json
    """
    from neuralpi_cli._contents import describe
    from neuralpi_cli._layout import outline

    contents = describe(file)
    if not as_json:
        contents.pop("passed", None)
        if "reason" in contents:  # they are not the checks of this run
            contents.pop("checks", None)
    terminal.result(*([json.dumps(contents, indent=2)] if as_json else outline(contents)))
