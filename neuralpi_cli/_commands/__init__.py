"""The subcommands. Each imports what it needs when it runs, so that `--help` answers at once."""

from collections.abc import Callable
from typing import Annotated

import typer

from neuralpi.common.version import __version__
from neuralpi_cli._commands import files, studies, verdicts
from neuralpi_cli._commands.options import Quiet, Verbose

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_COMMANDS: dict[str, Callable[..., None]] = {
    "run": verdicts.run,
    "init": studies.init,
    "import": studies.import_case,
    "train": studies.train,
    "export": files.export,
    "build-fmu": files.build_fmu,
    "validate": verdicts.validate,
    "compare": verdicts.compare,
    "federate": verdicts.federate,
    "inspect": files.inspect,
}
for name, command in _COMMANDS.items():
    app.command(name)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"neuralpi {__version__}")
        raise typer.Exit


@app.callback()
def neuralpi(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Train stable neural PI controllers, export them, and validate them in closed loop.

    \b
    Examples:
      neuralpi run ne39
      neuralpi init platoon --out mine.toml
      neuralpi import npcc.raw --dyr npcc.dyr --out npcc.toml
      neuralpi train mine.toml --out runs/mine
      neuralpi export runs/mine --format fmu2
      neuralpi build-fmu Tanks.mo --model Tanks --out tanks.fmu
      neuralpi validate runs/mine --plant other.fmu
      neuralpi compare ne39
      neuralpi federate runs/mine
      neuralpi inspect runs/mine

    Exit status: 0 done and passed; 1 the controller failed validation; 2 bad input;
    3 anything else, such as a plant that crashed.
    """
