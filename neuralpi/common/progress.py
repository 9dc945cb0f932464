"""How long steps tell their caller how far they are."""

from typing import Protocol


class Progress(Protocol):
    def __call__(self, stage: str, done: int = 0, total: int | None = None, note: str = "") -> None:
        """`done` of `total` units of `stage` are finished; `total` is None where it is unknown."""


def silent(stage: str, done: int = 0, total: int | None = None, note: str = "") -> None:
    """The progress of a caller who does not want to know."""
