"""Studies, training and grid import. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.version import __version__

if TYPE_CHECKING:
    from neuralpi.grids import import_case
    from neuralpi.runs.folder import Run, open_run
    from neuralpi.study.reading import load_study
    from neuralpi.study.schema import Study
    from neuralpi.training import Plant, train

__all__ = [
    "InputError",
    "NeuralPIError",
    "Plant",
    "Run",
    "Study",
    "__version__",
    "import_case",
    "load_study",
    "open_run",
    "train",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Plant": "neuralpi.training",
        "Run": "neuralpi.runs.folder",
        "Study": "neuralpi.study.schema",
        "import_case": "neuralpi.grids",
        "load_study": "neuralpi.study.reading",
        "open_run": "neuralpi.runs.folder",
        "train": "neuralpi.training",
    },
)
