"""A requirement in terms of samples, entries and scenarios, for validation and training alike."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.patterns import matcher
from neuralpi.scenarios.draws import ROUNDING, first_sample_at
from neuralpi.scenarios.plan import Drawn, Plan
from neuralpi.study.requirements import OF_A_STEP, Requirement, loop_signal
from neuralpi.study.schema import Study
from neuralpi.systems.metrics import METRICS, Frame
from neuralpi.tracing.ops import NUMPY, Ops, Signal

_ROUNDING_OF_A_START, _REST = 1e-9, 1e-2
"""How near the set point, as a share of it, an output starts at rest: without and with events."""
Redrawn = Callable[[Array], Drawn]
"""The `values` of repeated draws at a sample, where they do not follow from a drawn `seed`."""


@dataclass(frozen=True, eq=False)
class Demand:
    study: Study
    index: int
    """Among `study.requirements`."""
    jumps: frozenset[int]
    """The samples at which a set point is known to jump."""

    @property
    def config(self) -> Requirement:
        return self.study.requirements[self.index]

    @property
    def key(self) -> str:
        return f"requirements[{self.index + 1}]"

    @cached_property
    def window(self) -> tuple[int, int]:
        """Its first and last sample."""
        sample_time, end = self.study.controller.sample_time, self.study.validation.duration
        start, *rest = self.config.window or [0.0]
        last = first_sample_at(end, sample_time)
        if rest and rest[0] < end:
            last = math.floor(rest[0] / sample_time + ROUNDING)
            last -= last in self.jumps and self._feels_the_setpoint  # it is the next step's
        return first_sample_at(min(start, 2 * end), sample_time), last

    @property
    def lag(self) -> int:
        """How many samples a metric looks back."""
        over = min(self.config.over or 0, 2 * self.study.validation.duration)
        return max(1, round(over / self.study.controller.sample_time))

    @cached_property
    def cases(self) -> Any:
        """For each of the study's cases, or for its lack of any, whether it must hold there."""
        names = [case.name for case in self.study.cases] or [""]
        wanted = [self._cases_called(pattern) for pattern in self.config.cases or []]
        return np.any(wanted, axis=0) if wanted else np.ones(len(names), dtype=bool)

    def entries(self, width: int) -> list[int]:
        """Those of a signal of this width that it is about, from 0."""
        node = (loop_signal(self.config.signal) or (None, None))[1]
        numbers = [node] if node else self.config.nodes or range(1, width + 1)
        if max(numbers, default=0) > width:
            raise InputError(
                f"{self.key}: names node {max(numbers)}, but '{self.config.signal}' has {width}. "
                f"Number them 1 to {width}."
            )
        return [number - 1 for number in dict.fromkeys(numbers)]

    def reference(self, y_ref: Signal) -> Signal:
        """What its band lies about. `y_ref` has the set points of its entries."""
        if isinstance(self.config.band, tuple):
            return 0.0
        return y_ref if self.config.of_loop == "y" else self.config.target or 0.0

    def frame(
        self, plan: Plan, drawn: Drawn, entries: list[int], redrawn: Redrawn = lambda _: {}
    ) -> Frame:
        """For these scenarios. Where `origin` is NaN, `with_origin` has yet to fill it in."""
        config, (first, last), sample_time = self.config, self.window, plan.sample_time
        band = config.band if isinstance(config.band, tuple) else (-(x := config.band or 0.0), x)
        held = config.of_loop in ("u", "effort")
        frame = Frame(sample_time, last + 1 - first, np.nan, 0.0, first * sample_time, band)
        frame = frame._replace(lag=self.lag, held=held, target=config.target or 0.0)
        if config.metric == "settling_time":
            return frame._replace(start=sample_time * _last_event(plan, drawn, first, last))
        if config.metric in OF_A_STEP and config.of_loop == "y":
            begin, *ends = _last_step(plan, drawn, first, last, redrawn)
            begin, origin, target = (
                x if x.shape[-1] == 1 else x[..., entries] for x in (begin, *ends)
            )
            return frame._replace(start=sample_time * begin, origin=origin, target=target)
        return frame

    @property
    def origin_sample(self) -> int:
        """The sample whose value `with_origin` takes: y steps to its set point from the start."""
        return (
            0 if self.config.metric in OF_A_STEP and self.config.of_loop == "y" else self.window[0]
        )

    def with_origin(self, frame: Frame, plan: Plan, x: Array) -> Frame:
        """`x` is the signal at `origin_sample`. Where it starts at rest, there is no step."""
        if self.config.metric in OF_A_STEP:
            moves = self.config.of_loop == "y" and any("y_ref" in one.ports for one in plan.effects)
            least = (_REST if moves else _ROUNDING_OF_A_START) * np.abs(frame.target)
            x = np.where(np.abs(frame.target - x) > least, x, frame.target)
        return frame._replace(origin=np.where(np.isnan(frame.origin), x, frame.origin))

    def excess(self, ops: Ops, value: Signal) -> Signal:
        """How far a figure is past its nearer limit, and below zero where it keeps both."""
        config = self.config
        over = None if config.max is None else value - config.max
        under = None if config.min is None else config.min - value
        if over is None or under is None:
            return under if over is None else over
        return ops.binary("maximum", over, under)

    def faults(self) -> Iterator[str]:
        """What keeps it from being measured on any plant."""
        config, end = self.config, self.study.validation.duration
        sample_time, (first, last) = self.study.controller.sample_time, self.window
        span = self.lag if METRICS[config.metric].looks_back else 0
        if max(config.window or [0]) > end or first >= first_sample_at(end, sample_time):
            yield (
                f"the window reaches {max(config.window or [0]):g} s, and a scenario ends at "
                f"{end:g} s. Move the window, or lengthen validation.duration."
            )
        elif last - first < span:
            yield f"the window has too few samples of {sample_time:g} s for its metric. Widen it."
        elif config.over and not math.isclose(span * sample_time, config.over, rel_tol=1e-6):
            yield f"over is no multiple of the sample time. Give {span * sample_time:g}."
        names = [case.name for case in self.study.cases]
        for pattern in config.cases or []:
            if not any(self._cases_called(pattern)):
                hint = suggestion(pattern, names)
                yield f"the study has no case '{pattern}'. Name one of its [[cases]].{hint}"

    @property
    def _feels_the_setpoint(self) -> bool:
        """Whether a jump of the set point shows in the figure at the very same sample."""
        config = self.config
        if config.of_loop == "y":
            return config.metric in OF_A_STEP or isinstance(config.band, float)
        is_held_area = config.metric in ("integral", "absolute_integral")
        return config.of_loop == "e" or (config.of_loop in ("u", "effort") and not is_held_area)

    def _cases_called(self, pattern: str) -> list[bool]:
        names = [case.name for case in self.study.cases]
        if pattern in names or not ("*" in pattern or "?" in pattern):
            return [name == pattern for name in names] or [False]
        return [bool(matcher(pattern)(name)) for name in names] or [False]


def demands(study: Study, plan: Plan) -> list[Demand]:
    jumps = frozenset(
        first_sample_at(time, plan.sample_time)
        for time in _setpoint_jumps(plan, study.validation.duration)
        if time < study.validation.duration
    )
    return [Demand(study, index, jumps) for index in range(len(study.requirements))]


def _setpoint_jumps(plan: Plan, duration: float) -> Iterator[float]:
    for event in plan.events:
        if event.kind == "setpoint" and isinstance(begin := event.time, float):
            end = begin + (event.duration or math.inf)
            yield from [end] if event.ramp else [begin, end]
            if event.interval:
                yield from np.arange(
                    begin, min(end, duration), max(event.interval, plan.sample_time)
                )
            if event.series:
                yield from (time for time in event.series.jumps.tolist() if begin < time < end)


def _moves(
    plan: Plan, drawn: Drawn, before: int, port: str | None = None
) -> Iterator[tuple[Any, Any]]:
    """For each event, and for its end: the sample at which it begins, and when it is complete.

    With a `port`, they are given for each of its entries. Each new draw of a set point is a step,
    and the last one `before` that sample counts.
    """
    for effect in plan.effects:
        if port is None or port in effect.ports:
            first, still, last = effect.moves(drawn)
            still = still + bool(effect.form.series)  # a window may begin with its last jump
            if effect.form.repeated and "y_ref" in effect.ports:
                first = still = effect.last_draw(np.minimum(last, before))
            acts = effect.acts(drawn, port)
            yield np.where(acts, first, np.inf), np.where(acts, np.minimum(still, last - 1), np.inf)
            yield np.where(acts, last, np.inf), np.where(acts, last, np.inf)


def _last_event(plan: Plan, drawn: Drawn, first: int, last: int) -> Array:
    """[scenarios, 1]: where in the window an event last begins or ends, else its first sample."""
    latest = np.full((1, 1), float(first))
    for begin, _ in _moves(plan, drawn, last):
        latest = np.maximum(latest, np.where(begin < last, begin, first))
    return latest


def _last_step(
    plan: Plan, drawn: Drawn, first: int, last: int, redrawn: Redrawn
) -> tuple[Array, Array, Array]:
    """Each set point's last move before `last`: its first sample, from where, and to where."""
    start = plan.defaults | {name: drawn[name] for name in plan.defaults if name in drawn}

    def y_ref(samples: Array) -> Array:
        found = np.zeros((1, 1))
        for sample in np.unique(samples):
            now = np.full(1, sample)
            values = start | plan.apply(NUMPY, now, drawn | redrawn(now), start)
            found = np.where(samples == sample, values["y_ref"], found)
        return found

    target = y_ref(np.full((1, 1), last - 1.0))
    latest, origin = np.zeros((1, 1)), np.full((1, 1), np.nan)
    for begin, complete in _moves(plan, drawn, last, "y_ref"):
        # Of a ramp or a trajectory, the window cuts a part out.
        begin = np.minimum(np.where(complete > first, np.maximum(begin, first), begin), last)
        before, after = y_ref(begin - 1), y_ref(np.minimum(complete, last - 1))
        is_later = (before != after) & (begin > latest) & (begin < last)
        latest, origin = np.where(is_later, begin, latest), np.where(is_later, before, origin)
    return latest, origin, target
