"""Errors in a model, and how they get their file and line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from neuralpi.common.errors import InputError


class OutsideSubsetError(InputError):
    """The model may be sound, and a full compiler may build it."""


class InvalidModelError(InputError):
    """A value is wrong, so no other compiler should be asked."""


class Fault(Exception):
    """A mistake found where its place in the file is not known. `located` adds the place."""

    error: type[InputError] = InputError


class OutsideSubset(Fault):
    error = OutsideSubsetError


class Invalid(Fault):
    error = InvalidModelError


def unsupported(construct: str) -> Fault:
    return OutsideSubset(f"{construct} is outside the Modelica subset of the built-in compiler.")


@contextmanager
def located(place: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise fault.error(f"{place}: {fault}") from None


def listing(names: Sequence[str], limit: int = 6) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
