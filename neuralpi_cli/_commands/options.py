"""Arguments that several subcommands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from neuralpi.common.shell import command
from neuralpi_cli._terminal import terminal


def _be_quiet(asked: bool) -> None:
    terminal.quiet |= asked


def _be_verbose(asked: bool) -> None:
    terminal.verbose |= asked


Quiet = Annotated[
    bool, Option("--quiet", "-q", callback=_be_quiet, help="Show results, but no progress.")
]
Verbose = Annotated[
    bool, Option("--verbose", "-v", callback=_be_verbose, help="Show details and tracebacks.")
]
StudyName = Annotated[
    str,
    Argument(metavar="STUDY", help="A TOML file, or ne39, platoon, ne39-field or platoon-field."),
]
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
RunOut = Annotated[
    Path | None, Option("--out", metavar="RUN", help="The run folder; by default one under runs/.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the study; may be repeated."),
]
Device = Annotated[
    Literal["auto", "cpu", "cuda", "mps"], Option(case_sensitive=False, help="Where to train.")
]
Platforms = Annotated[
    str | None,
    Option(
        "--platform",
        metavar="LIST",
        help="Binaries to put in the FMU, from linux64,win64,darwin64 and aarch64-linux,"
        "aarch64-windows,aarch64-darwin; by default this machine's.",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the scenarios on this Dask scheduler.")
]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Local worker processes; by default one a core.")
]
Master = Annotated[
    Literal["lockstep", "fmpy"] | None,
    Option(case_sensitive=False, help="What steps FMUs; short for --set validation.master=..."),
]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write the checks as JUnit XML.")]


def overrides(settings: list[str] | None) -> dict[str, Any]:
    from neuralpi.study.reading import parse_overrides

    return parse_overrides(settings or [])


def with_master(settings: list[str] | None, master: str | None) -> list[str]:
    return [*(settings or []), *([f"validation.master={master}"] if master else [])]


def platform_list(platforms: str | None) -> list[str] | None:
    return None if platforms is None else platforms.replace(",", " ").split()


def next_command(*words: object) -> str:
    """A line that suggests a command, quoted so that it can be pasted."""
    return f"Next: {command(*words)}"
