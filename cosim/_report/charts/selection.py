"""Which nodes or edges get a line of their own, when there are too many for all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim._report.charts.parts import COLOURS, FAINT, Series, keyed, line, plain, thinned
from neuralpi.common.arrays import Array

_FAINT_LINES = 20


@dataclass(frozen=True)
class Selection:
    """The columns that deviate most are coloured, the next few are grey, the rest are left out."""

    names: Sequence[str]
    coloured: list[int]
    faint: list[int]

    @classmethod
    def of(cls, names: Sequence[str], deviation: Array, faint: int = _FAINT_LINES) -> "Selection":
        ranked = np.argsort(-np.nan_to_num(deviation, nan=np.inf), kind="stable").tolist()
        return cls(names, sorted(ranked[: len(COLOURS)]), ranked[len(COLOURS) :][:faint])

    def lines(self, x: Array, values: Array, points: int) -> list[Series]:
        """A line for each chosen column of `values`, with about `points` points in all."""
        each = points // (len(self.coloured) + len(self.faint))
        series = [
            line("", *thinned(x, values[:, column], each), FAINT, width=1)
            | keyed("others", FAINT, "solid")
            | {"name": plain(self.names[column])}
            for column in self.faint
        ]
        return series + [
            line(self.names[column], *thinned(x, values[:, column], each), colour)
            for column, colour in zip(self.coloured, COLOURS, strict=False)
        ]

    def explanation(self) -> str:
        count, shown = len(self.names), len(self.coloured) + len(self.faint)
        if count == len(self.coloured):
            return ""
        coloured = f"The {len(self.coloured)} of {count:,} that deviate most are coloured"
        if not self.faint:
            return f"{coloured}; the rest are left out."
        return (
            f"{coloured}; the {'rest' if shown == count else f'next {len(self.faint)}'} are grey."
        )


def largest_size(values: Array) -> Array:
    """Each column's largest size; NaN only where a column holds no number."""
    return np.fmax.reduce(np.abs(values), axis=0)
