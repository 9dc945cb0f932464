"""Playing a study's events for a batch of scenarios, sample by sample, and counting them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.scenarios.changes import draw_amount
from neuralpi.scenarios.draws import random_stream
from neuralpi.scenarios.effects import LAST_SAMPLE, Effect
from neuralpi.scenarios.plan import Plan
from neuralpi.tracing.ops import NUMPY

Ports = dict[str, Array]
_DRAWS_AT_ONCE = 64


class Player:
    """Between the samples at which an event moves, it does no work.

    `amend` has the last word on what the scenarios start with.
    """

    def __init__(
        self, plan: Plan, numbers: Sequence[int], amend: Callable[[Ports], Ports] = dict
    ) -> None:
        self._plan, self._lanes, self._outcomes = plan, len(numbers), plan.outcomes(numbers)
        self._drawn = plan.drawn(plan.cases_of(numbers), self._outcomes)
        self.start = amend({port: self._drawn.get(port, x) for port, x in plan.defaults.items()})
        """Each port before any event: [lanes, entries], or [entries] where all lanes agree."""
        self.effects = effects = [
            one for one in plan.effects if not self._outcomes.keys().isdisjoint(one.events)
        ]
        self._repeated = {
            one: _RepeatedDraws(one, plan.seed, numbers) for one in effects if one.form.repeated
        }
        self._spans = {one: self._spans_of(one) for one in effects}
        self._acting: dict[Effect, tuple[Array, Array]] = {}
        self._sizes: dict[Effect, Array] = {}
        self._occurrences: Occurrences | None = None
        self._next = 0.0
        self.values = self.start
        """Each port at the current sample. The arrays are replaced, and never changed."""
        self.advance(0)

    def count_in(self, occurrences: Occurrences) -> Occurrences:
        """Count what the scenarios start with, and from now on every event."""
        self._occurrences = occurrences
        for start in self._plan.starts:
            if start.is_drawn and start in self._outcomes:
                rows, outcome = self._outcomes[start]
                if start.operation == "scale":
                    occurrences.hold(start.name, 0, self._in_lanes(rows, outcome.amount - 1))
                else:
                    occurrences.count(start.name, self._in_lanes(rows, outcome.chosen).sum(axis=1))
        self._count(list(self._sizes), 0)
        return occurrences

    def advance(self, sample: int) -> list[Effect]:
        """Go on to this sample, and return the effects that have changed."""
        if sample < self._next:
            return []
        now = np.full(1, float(sample))
        changed = [one for one, spans in self._spans.items() if self._moves(one, spans, now)]
        ahead = (max(spans[-1][0], sample + 1) for spans in self._spans.values() if spans)
        self._next = min(ahead, default=LAST_SAMPLE)
        if changed:
            self._apply(changed)
            self._count(changed, sample)
        return changed

    def _spans_of(self, effect: Effect) -> list[tuple[float, float]]:
        """The first and last sample of each stretch in which it may move, latest first."""
        first, still, last = np.broadcast_arrays(*effect.moves(self._drawn))
        # Rounding may leave the very end of a ramp to the sample after.
        begins, ends = np.append(first, last).tolist(), np.append(still + 1, last).tolist()
        spans = set(zip(begins, ends, strict=True))
        return sorted(spans, reverse=True)

    def _moves(self, effect: Effect, spans: list[tuple[float, float]], now: Array) -> bool:
        if not spans or now[0] < spans[-1][0]:
            return False
        while spans and spans[-1][1] <= now[0]:
            spans.pop()
        if effect in self._repeated:
            self._drawn[f"{effect.key}.values"] = self._repeated[effect].at(now)
        before = self._acting.get(effect)
        level, amount = (part(NUMPY, now, self._drawn) for part in (effect.level, effect.amount))
        self._acting[effect] = level, amount
        return before is None or (before[0] != level).any() or (before[1] != amount).any()

    def _apply(self, changed: list[Effect]) -> None:
        values = dict(self.start)
        for effect in (one for one in self._spans if one in self._acting):
            level, amount = self._acting[effect]
            after = effect.applied(NUMPY, level, amount, self._drawn, values)
            if effect in changed and effect.form.operation == "add":
                self._sizes[effect] = level * amount
            elif effect in changed:
                self._sizes[effect] = np.hstack([after[port] - values[port] for port in after])
            values |= after
        self.values = values

    def _count(self, effects: list[Effect], sample: int) -> None:
        for effect in effects if self._occurrences else ():
            for event in (one for one in effect.events if one in self._outcomes):
                rows, sizes = self._outcomes[event][0], self._sizes[effect]
                sizes = sizes if len(effect.events) == 1 else self._in_lanes(rows, sizes[rows])
                assert self._occurrences
                self._occurrences.hold(event.name, sample, sizes)

    def _in_lanes(self, rows: Any, values: Array) -> Array:
        spread = np.zeros((self._lanes, values.shape[1]))
        spread[rows] = values
        return spread


def redrawn_setpoints(plan: Plan, numbers: Sequence[int], sample: Array) -> Ports:
    """The values that a `Player` gives at this sample to set points that are drawn repeatedly."""
    return {
        f"{one.key}.values": _RepeatedDraws(one, plan.seed, numbers).at(sample)
        for one in plan.effects
        if one.form.repeated and "y_ref" in one.ports
    }


class _RepeatedDraws:
    """Values that are drawn in order from each scenario's own stream, a few at a time."""

    def __init__(self, effect: Effect, seed: int, numbers: Sequence[int]) -> None:
        self._effect, event = effect, effect.form
        purpose = event.stream + " values" * bool(event.count)
        self._streams = [random_stream(seed, purpose, number) for number in numbers]
        self._shape = _DRAWS_AT_ONCE, 1 if event.shared else len(event.places)
        self._drawn = 0

    def at(self, sample: Array) -> Array:
        index, draw = int(self._effect.draw_index(NUMPY, sample)[0]), self._effect.form.repeated
        while index >= self._drawn:
            each = [draw_amount(draw, random, self._shape) for random in self._streams]
            self._values, self._drawn = np.stack(each, axis=1), self._drawn + _DRAWS_AT_ONCE
        return self._values[index % _DRAWS_AT_ONCE]
