"""All that a study's scenarios do to one plant: what they start with, and their events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuralpi.common.arrays import Array
from neuralpi.scenarios.changes import Change, Outcome
from neuralpi.scenarios.draws import random_stream
from neuralpi.scenarios.effects import LAST_SAMPLE, Effect, effects_of
from neuralpi.scenarios.places import LOOP_PORTS
from neuralpi.tracing.ops import Ops, Signal, Signals

Drawn = dict[str, Array]
"""[scenarios, width] each. Every draw of a plan has the same names and widths."""
Outcomes = dict[Change, tuple[Any, Outcome]]
"""For each change that occurs in a batch: in which rows, and what it came to there."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What is drawn has each port that a scenario starts with, its `case`, and effects' draws."""

    seed: int
    sample_time: float
    changes: list[Change]
    """In the order in which they are drawn, and in which they act."""
    defaults: dict[str, Array]
    cases: int

    @cached_property
    def starts(self) -> list[Change]:
        return [one for one in self.changes if one.time is None]

    @cached_property
    def events(self) -> list[Change]:
        return [one for one in self.changes if one.time is not None and one.places.by_port]

    @cached_property
    def effects(self) -> list[Effect]:
        widths = {port: len(default) for port, default in self.defaults.items()}
        return effects_of(self.events, self.sample_time, widths)

    @property
    def is_drawn(self) -> bool:
        """Whether the scenarios of one case differ."""
        return any(one.is_drawn for one in self.changes if one.places.by_port)

    def changes_port(self, port: str) -> bool:
        return any(port in one.places.by_port for one in self.changes)

    def of_loop(self) -> "Plan":
        """The part that acts outside the plant."""
        return replace(self, changes=[one for one in self.changes if _in_loop(one)])

    def of_plant(self) -> "Plan":
        return replace(self, changes=[one for one in self.changes if not _in_loop(one)])

    def cases_of(self, numbers: ArrayLike) -> Any:
        """The scenarios of a validation take the cases in turn."""
        return (np.asarray(numbers, dtype=np.int64) - 1) % max(self.cases, 1)

    def draw(self, count: int, random: np.random.Generator) -> Drawn:
        """Scenarios for training, with as many of each case as can be."""
        cases = self.cases_of(np.arange(count) + (random.integers(self.cases) if self.cases else 0))
        drawn = self.drawn(cases, self._outcomes(cases, lambda one, at: one.draw(random, len(at))))
        for effect in self.effects:
            drawn |= effect.seeds(random, count) if effect.form.repeated else {}
        return drawn

    def outcomes(self, numbers: Sequence[int]) -> Outcomes:
        """Of a validation, in which a scenario depends on the seed and its own number alone."""
        stream = cache(partial(random_stream, self.seed))

        def draw(change: Change, rows: Any) -> Outcome:
            if not change.is_drawn:
                return change.draw(None, len(rows))
            each = [change.draw(stream(change.stream, numbers[row]), 1) for row in rows]
            return Outcome(*map(np.concatenate, zip(*each, strict=True)))

        return self._outcomes(self.cases_of(numbers), draw)

    def of_validation(self, numbers: Sequence[int]) -> Drawn:
        drawn = self.drawn(self.cases_of(numbers), self.outcomes(numbers))
        for effect in (one for one in self.effects if one.form.repeated):
            each = [effect.seeds(random_stream(self.seed, effect.key, n), 1) for n in numbers]
            drawn |= {name: np.concatenate([one[name] for one in each]) for name in each[0]}
        return drawn

    def drawn(self, cases: Any, outcomes: Outcomes) -> Drawn:
        count = len(cases)
        drawn = {"case": cases[:, None].astype(np.float64)} if self.cases else {}
        for start in self.starts:
            for port in start.places.by_port.keys() - drawn.keys():
                drawn[port] = np.tile(self.defaults[port], (count, 1))
            if start in outcomes:
                _enter_start(drawn, start, *outcomes[start])
        for effect in self.effects:
            drawn |= effect.blank(count)
            for event in effect.events:
                if event in outcomes:
                    effect.enter(drawn, event, *outcomes[event])
        return dict(sorted(drawn.items()))

    def apply(self, ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
        """Those of `values` that events change, as they are at this sample."""
        changed: Signals = {}
        for effect in self.effects:
            changed |= effect.apply(ops, sample, drawn, values | changed)
        return changed

    def last_change(self, drawn: Drawn, before: float = LAST_SAMPLE) -> Array:
        """[scenarios, 1], or [1]: the last sample at which an event moves, up to `before`."""
        latest = np.zeros(1)
        for effect in self.effects:
            first, still, last = effect.moves(drawn)
            acts = effect.acts(drawn) & (first < before)
            end = np.where(last < before, last, np.minimum(still, before))
            latest = np.maximum(latest, np.where(acts, end, 0.0))
        return latest

    def _outcomes(self, cases: Any, draw: Callable[[Change, Any], Outcome]) -> Outcomes:
        rows: dict[int | None, Any] = {None: np.arange(len(cases))}
        if self.cases:
            rows |= {case: np.flatnonzero(cases == case) for case in set(cases.tolist())}
        return {
            one: (rows[one.case], draw(one, rows[one.case]))
            for one in self.changes
            if one.case in rows
        }


def _in_loop(change: Change) -> bool:
    return change.places.ports[0] in LOOP_PORTS


def _enter_start(drawn: Drawn, start: Change, rows: Any, outcome: Outcome) -> None:
    places = start.places
    amount = outcome.amount * places.scale + places.offset
    for port, (among, entries) in places.by_port.items():
        at = np.ix_(rows, entries)
        drawn[port][at] = amount[:, among] * (drawn[port][at] if start.operation == "scale" else 1)
