"""Errors in a model, and how they get their file and line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from neuralpi.common.errors import InputError


class Fault(Exception):
    """A mistake found where its place in the file is not known. `located` adds the place."""


def unsupported(construct: str) -> Fault:
    return Fault(
        f"{construct} is outside the Modelica subset that can be built. Rewrite the model without "
        "it, or export the FMU from a full Modelica tool."
    )


@contextmanager
def located(place: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise InputError(f"{place}: {fault}") from None


def listing(names: Sequence[str], limit: int = 6) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
