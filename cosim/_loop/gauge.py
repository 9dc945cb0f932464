"""A metric of one signal over one window, reduced as blocks of samples stream by."""

from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.systems.metrics import METRICS, Frame, Sample
from neuralpi.tracing.ops import NUMPY


class Gauge:
    """The window is samples `first` to `last`. Maxima pass over the NaN of lanes that have ended.

    Without a `sample_time`, times are in samples. `frame` has any further fields of `Frame`.
    """

    def __init__(
        self, metric: str, first: int, last: int, sample_time: float = 1.0, **frame: Any
    ) -> None:
        self._metric, self._first, self._last = METRICS[metric], first, last
        self.frame = Frame(sample_time, last + 1 - first, **frame)
        self._needs_origin = "origin" not in frame
        self.reduced: list[Any] = [None] * len(self._metric.terms)
        self.latest: Sample | None = None
        self._before: Array | None = None

    def add(self, first: int, x: Array, reference: Any = 0.0) -> None:
        """`x` is [samples, lanes, entries] from sample `first` on."""
        start, end = max(self._first - first, 0), min(self._last + 1 - first, len(x))
        if start >= end:
            return
        x, earlier, lag = x[start:end], None, self.frame.lag
        if np.ndim(reference) == 3:
            reference = reference[start:end]
        if self._needs_origin:
            self.frame, self._needs_origin = self.frame._replace(origin=x[0].copy()), False
        if self._metric.looks_back:
            joined = x if self._before is None else np.concatenate([self._before, x])
            self._before, earlier, x = joined[-lag:].copy(), joined[:-lag], joined[lag:]
            if not len(x):
                return
            reference = reference[-len(x) :] if np.ndim(reference) == 3 else reference
        time = self.frame.sample_time * np.arange(first + end - len(x), first + end)
        at = Sample(time[:, None, None], x, reference, earlier)
        for index, (kind, term) in enumerate(self._metric.terms):
            reduce = np.fmax if kind == "max" else np.add
            new, old = reduce.reduce(term(NUMPY, at, self.frame)), self.reduced[index]
            self.reduced[index] = new if old is None else reduce(old, new)
        if first + end > self._last:
            at_end = reference[-1].copy() if np.ndim(reference) == 3 else reference
            self.latest = Sample(time[-1], x[-1].copy(), at_end)

    def value(self, shape: tuple[int, ...]) -> Array:
        """[lanes, entries], which is `shape`; NaN where the window was not reached.

        It is infinite where the signal never rose or settled.
        """
        if any(one is None for one in self.reduced) or not (self.reduced or self.latest):
            return np.full(shape, np.nan)
        last = self.latest or Sample(np.nan, np.nan, np.nan)
        value = self._metric.result(NUMPY, self.reduced, last, self.frame)
        if unfinished := self._metric.unfinished:
            value = np.where(unfinished(NUMPY, self.reduced, last, self.frame) > 0, np.inf, value)
        return np.broadcast_to(value, shape)
