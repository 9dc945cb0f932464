"""The errors that reach users, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class NeuralPIError(Exception):
    """A failure that is explained in its message. The command exits with status 3."""


class InputError(NeuralPIError):
    """Bad input: each line names one cause and its remedy. The command exits with status 2."""


class UnwritableError(InputError):
    """The place for a result is taken, locked or full, and was left as it is."""


class TrainingDivergedError(NeuralPIError):
    """The loss or its gradient is not finite. The run keeps the last good weights."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the known name nearest to `word`, or an empty string."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package '{module}', which cannot be imported ({error}). "
            f'In the neuralpi checkout, run: pip install ".[{extra}]"'
        ) from error
