"""Counting events and stresses where they are applied, so that a report states what was run."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neuralpi.common.arrays import Array

TIMES, LARGEST = "times.", "largest."
"""Mark a scenario's figures of how often a stimulus occurred, and of its largest size."""


@dataclass(frozen=True)
class Stimulus:
    """An event or a stress that a study asks for. `Occurrences` counts it by its `name`."""

    name: str
    size: str
    """What is asked for, in words and physical units."""
    counted: str
    """What is counted, in the plural, such as "messages lost"."""
    unit: str | None = None
    """The unit in which the largest size is reported; None where it has no size."""
    scale: float = 1.0
    """That unit, per unit of what `Occurrences` was told."""


class Occurrences:
    """What has acted on each lane of a batch. Nothing counts in the lanes of `ended`."""

    def __init__(self, lanes: int, ended: Collection[int] = ()) -> None:
        self._lanes, self._ended = lanes, ended
        self._held: dict[str, Array] = {}
        self.columns: dict[str, Array] = {}
        self.last_change = np.zeros(lanes)
        """For each lane, the last sample at which anything from outside moved the loop."""

    def hold(self, name: str, sample: int, values: ArrayLike) -> None:
        """`values` [lanes, places] act from now on. Each one that leaves zero counts once."""
        now = np.zeros((self._lanes, 1)) + np.asarray(values, dtype=float)
        before, self._held[name] = self._held.get(name, np.zeros((1, 1))), now
        self.count(name, ((now != 0) & (before == 0)).sum(axis=1), np.abs(now).max(axis=1))
        self.move(sample, (now != before).any(axis=1))

    def count(self, name: str, times: ArrayLike, size: ArrayLike = 0.0) -> None:
        """It has occurred this many more times, for each lane or for all alike."""
        if TIMES + name not in self.columns:
            self.columns[TIMES + name], self.columns[LARGEST + name] = np.zeros((2, self._lanes))
        total, largest = self.columns[TIMES + name], self.columns[LARGEST + name]
        running = self._running()
        np.add(total, times, out=total, where=running)
        np.fmax(largest, size, out=largest, where=running)

    def move(self, sample: int, lanes: ArrayLike = True) -> None:
        """Something from outside moves these lanes at this sample."""
        np.copyto(self.last_change, sample, where=np.logical_and(lanes, self._running()))

    def _running(self) -> "np.ndarray | bool":
        return ~np.isin(np.arange(self._lanes), list(self._ended)) if self._ended else True
