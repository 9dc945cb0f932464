"""How the packages offer their public names.

This lies outside all of them, since a user's own `export.py` or `neuralpi.py` may hide any.
"""

import functools
import importlib
import importlib.util
import logging
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

_PACKAGES = ("neuralpi", "fmu_models", "export", "cosim", "neuralpi_cli")


def lazy_names(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a module-level `__getattr__` that imports each name from its module on first use."""
    for message in _clashes().values():  # no error yet: the hidden package may not be needed
        _warn_once(message)

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            return getattr(importlib.import_module(modules[name]), name)
        except ImportError as error:
            if message := clash_behind(error):
                raise ImportError(message, name=error.name) from None
            raise

    return get


def clash_behind(error: Exception) -> str | None:
    """What to tell the user, if the error arose because one of our packages is hidden."""
    if isinstance(error, ImportError):
        return _clashes().get((error.name or "").partition(".")[0])
    if isinstance(error, AttributeError):
        return _clashes().get(getattr(error.obj, "__name__", ""))
    return None


def _clashes() -> dict[str, str]:
    return {
        package: f"{file} hides neuralpi's package '{package}', since Python finds it first. "
        f"Rename it, for example to my_{file.name}."
        for package in _PACKAGES
        if (file := _stranger(package))
    }


def _stranger(package: str) -> Path | None:
    if package in sys.modules:
        found = getattr(sys.modules[package], "__file__", None)
    else:
        spec = importlib.util.find_spec(package)
        found = spec.origin if spec else None
    if not found:
        return None
    place = Path(found).parent if Path(found).stem == "__init__" else Path(found)
    return None if place.is_dir() and place.with_name(Path(__file__).name).exists() else place


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("neuralpi").warning("%s", message)
