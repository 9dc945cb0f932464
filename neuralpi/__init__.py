"""Studies, training and grid import. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from neuralpi._errors import InputError, NeuralPIError
from neuralpi._lazy import lazy_names
from neuralpi._version import __version__

if TYPE_CHECKING:
    from neuralpi._grids import import_case
    from neuralpi._run import Run, open_run
    from neuralpi._study.reading import load_study
    from neuralpi._study.schema import Study
    from neuralpi._training import Plant, train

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
        "Plant": "neuralpi._training",
        "Run": "neuralpi._run",
        "Study": "neuralpi._study.schema",
        "import_case": "neuralpi._grids",
        "load_study": "neuralpi._study.reading",
        "open_run": "neuralpi._run",
        "train": "neuralpi._training",
    },
)
