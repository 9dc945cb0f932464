"""Metrics of the closed loop: a figure of `METRICS` over a window, or a plain running one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from neuralpi.systems.metrics import Frame, Metric, Sample
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals

Reading = Callable[[Ops, Signals], Signal]


@dataclass(frozen=True)
class Running:
    """The sum, the greatest or the last of a value over the samples, entry by entry."""

    size: int
    value: Reading
    kind: Literal["sum", "greatest", "last"] = "sum"

    @property
    def states(self) -> Ports:
        return {"value": Port(self.size)}

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        value = self.value(ops, signals)
        if self.kind == "greatest":
            return {"value": ops.binary("maximum", value, state["value"])}
        return {"value": value if self.kind == "last" else state["value"] + value}

    def result(self, ops: Ops, state: Signals) -> Signal:
        return state["value"]


@dataclass(frozen=True, eq=False)
class Windowed:
    """What validation's gauges measure, a sample at a time. The window is `first` to `last`."""

    metric: Metric
    size: int
    signal: Reading
    first: int
    last: int
    frame: Frame
    varying: Callable[[Ops, Signals], Signals] = lambda ops, signals: {}
    """The fields of the frame that differ by scenario."""
    reference: Reading = lambda ops, signals: 0.0
    initial: Signal = 0.0
    """About where the signal starts, from which the kernel counts it."""
    late: int = 0
    """By how many samples the loop hands the signal over after its own: one, for an action."""
    at_zero: Callable[[Ops, Signals], tuple[Signal, Signal]] | None = None
    """The signal and its reference at sample 0, which the loop never hands over."""

    @cached_property
    def states(self) -> Ports:
        starts = [-math.inf if kind == "max" else 0.0 for kind, _ in self.metric.terms]
        ports = {f"term.{k}": Port(self.size, default=start) for k, start in enumerate(starts)}
        held = ["x", "reference", *(f"earlier.{age}" for age in range(self._history))]
        ports["start"] = Port(self.size)
        return ports | dict.fromkeys(held, Port(self.size, default=self.initial))

    @property
    def _history(self) -> int:
        return self.frame.lag if self.metric.looks_back else 0

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        sample, frame = signals["sample"], self.frame._replace(**self.varying(ops, signals))
        if self.at_zero:
            opened = self._take(ops, state, frame, 0 * sample, *self.at_zero(ops, signals))
            state = {k: ops.where_positive(2 - sample, x, state[k]) for k, x in opened.items()}
        now = self.signal(ops, signals), self.reference(ops, signals)
        return self._take(ops, state, frame, sample - self.late if self.late else sample, *now)

    def _take(
        self, ops: Ops, state: Signals, frame: Frame, sample: Signal, x: Signal, reference: Signal
    ) -> Signals:
        line = [x, *(state[f"earlier.{k}"] for k in range(self._history))]
        at = Sample(sample * frame.sample_time, x, reference, line[-1])
        after = {f"earlier.{age}": x for age, x in enumerate(line[:-1])}
        not_over = self.last + 1 - sample
        inside = ops.binary("minimum", sample + 1 - self.first - self._history, not_over)
        for k, (kind, term) in enumerate(self.metric.terms):
            value, so_far = term(ops, at, frame), state[f"term.{k}"]
            new = ops.binary("maximum", value, so_far) if kind == "max" else so_far + value
            after[f"term.{k}"] = ops.where_positive(inside, new, so_far)
        for name, x in (("x", at.x), ("reference", at.reference)):
            after[name] = ops.where_positive(not_over, x, state[name])
        return after | {"start": frame.start}

    def result(self, ops: Ops, state: Signals) -> Signal:
        frame = self.frame._replace(start=state["start"])
        reduced = [state[f"term.{k}"] for k in range(len(self.metric.terms))]
        last = Sample(self.last * frame.sample_time, state["x"], state["reference"])
        return self.metric.result(ops, reduced, last, frame)
