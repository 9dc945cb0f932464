"""The `neuralpi` command, and those of its jobs that span the other packages."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from cosim.commands import Comparison
    from neuralpi_cli._compare import compare
    from neuralpi_cli._contents import describe
    from neuralpi_cli._main import main
    from neuralpi_cli._pipeline import run
    from neuralpi_cli._starting_study import init_study

__all__ = ["Comparison", "compare", "describe", "init_study", "main", "run"]

__getattr__ = lazy_names(
    __name__,
    {
        "Comparison": "cosim.commands",
        "compare": "neuralpi_cli._compare",
        "describe": "neuralpi_cli._contents",
        "init_study": "neuralpi_cli._starting_study",
        "main": "neuralpi_cli._main",
        "run": "neuralpi_cli._pipeline",
    },
)
