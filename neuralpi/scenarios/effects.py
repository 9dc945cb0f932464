"""What events do at each sample. Training, the native model and the master all run this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.changes import Change, Outcome
from neuralpi.scenarios.draws import ROUNDING
from neuralpi.study.fmu_values import Draw
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals
from neuralpi.tracing.random import MOST_SEED, RandomDraw

LAST_SAMPLE = 1e15
"""Stands for never, and fits a float32."""


@dataclass(frozen=True, eq=False)
class Effect:
    """Events of one form, from a case each, so that a hundred cases cost no more than one.

    Its draws are, under `key`: the `amount` at each of its places, which is zero where it does not
    act; for new values, `where` it acts; and the `first` and `last` sample and the ramp's `start`
    and `length`, unless all scenarios share them.
    """

    key: str
    events: list[Change]
    sample_time: float
    widths: Mapping[str, int]
    """Of each port."""

    @property
    def form(self) -> Change:
        return self.events[0]

    def apply(self, ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
        """The ports that it changes, as they are at this sample."""
        level, amount = self.level(ops, sample, drawn), self.amount(ops, sample, drawn)
        return self.applied(ops, level, amount, drawn, values)

    def applied(
        self, ops: Ops, level: Signal, amount: Signal, drawn: Signals, values: Signals
    ) -> Signals:
        operation, after = self.form.operation, {}
        for port, (columns, weights) in self._spreading.items():
            value, change = values[port], level * (ops.take(amount, columns) * weights)
            if operation == "scale":
                change = change * value
            elif operation == "set":
                where = ops.take(drawn[f"{self.key}.where"], columns) * (weights != 0)
                value = value * (1 - level * where)
            after[port] = value + change
        return after

    def level(self, ops: Ops, sample: Signal, drawn: Signals) -> Signal:
        """From 0 before it begins to 1 in full."""
        timing = self.timing(drawn)
        if self.form.ramp:
            risen = (sample * self.sample_time - timing["start"]) / timing["length"]
            level = ops.clip(risen, 0.0, 1.0)
        else:
            level = ops.where_positive(sample + 0.5 - timing["first"], 1.0, 0.0)
        if "last" in timing:
            level = ops.where_positive(timing["last"] - sample - 0.5, level, 0.0)
        return level

    def amount(self, ops: Ops, sample: Signal, drawn: Signals) -> Signal:
        """A repeated draw is made from a `seed`, unless `drawn` has this sample's `values`."""
        amount, form = drawn[f"{self.key}.amount"], self.form
        if form.series:
            return amount * ops.external(self._played, form.series.values.shape[1], sample)
        if not form.repeated:
            return amount
        if f"{self.key}.values" in drawn:
            return amount * drawn[f"{self.key}.values"]
        seed, index = drawn[f"{self.key}.seed"], self.draw_index(ops, sample)
        return amount * self._random(ops, form.repeated, seed, index)

    def draw_index(self, ops: Ops, sample: Signal) -> Signal:
        """Which value of a repeated draw holds at this sample."""
        interval = max(self.form.interval or 0.0, self.sample_time)
        since = ops.unary("relu", sample - self._shared_timing["first"])
        return ops.unary("floor", (since + 1e-6) * (self.sample_time / interval))

    def last_draw(self, before: Array) -> Array:
        """The sample at which the last value of a repeated draw ahead of this sample begins."""
        samples = max((self.form.interval or 0.0) / self.sample_time, 1.0)
        since = np.ceil(self.draw_index(NUMPY, before - 1) * samples - 1e-6)
        return self._shared_timing["first"] + since

    def timing(self, drawn: Signals) -> Signals:
        return self._shared_timing or {
            name: drawn[f"{self.key}.{name}"] for name in self._timing_names
        }

    def blank(self, count: int) -> dict[str, Array]:
        """Its draws for scenarios in which it does nothing."""
        names = ["amount", *["where"] * (self.form.operation == "set")]
        drawn = {name: np.zeros((count, len(self._columns))) for name in names}
        if not self._shared_timing:
            drawn |= {name: np.full((count, 1), LAST_SAMPLE) for name in self._timing_names}
        return {f"{self.key}.{name}": values for name, values in drawn.items()}

    def enter(self, drawn: dict[str, Array], event: Change, rows: Any, outcome: Outcome) -> None:
        """Write one event's outcome into these rows."""
        at: Any = rows if len(self.events) == 1 else np.ix_(rows, self.columns_of[event])
        amount = outcome.amount - 1 if event.operation == "scale" else outcome.amount
        drawn[f"{self.key}.amount"][at] = np.where(outcome.chosen, amount, 0.0)
        if event.operation == "set":
            drawn[f"{self.key}.where"][at] = outcome.chosen
        if not self._shared_timing:
            for name, values in self._timing_of(event, outcome.time).items():
                drawn[f"{self.key}.{name}"][rows] = values

    def seeds(self, random: np.random.Generator, count: int) -> dict[str, Array]:
        return {f"{self.key}.seed": random.integers(MOST_SEED, size=(count, 1)).astype(np.float64)}

    def acts(self, drawn: Mapping[str, Array], port: str | None = None) -> Any:
        """[scenarios, 1]: whether it acts at all; or with a `port`, at which of its entries."""
        places = drawn.get(f"{self.key}.where", drawn[f"{self.key}.amount"]) != 0
        if port is None:
            return places.any(axis=1, keepdims=True)
        columns, weights = self._spreading[port]
        return places[:, columns] & (weights != 0)

    def moves(self, drawn: Mapping[str, Array]) -> tuple[Any, Any, Any]:
        """The samples at which it begins, has stopped moving, and ends or never does."""
        timing, form = self.timing(dict(drawn)), self.form
        still, last = timing["first"], timing.get("last", np.full(1, LAST_SAMPLE))
        if form.ramp:
            still = self._samples(timing["start"] + timing["length"])
        if form.series:
            still = np.maximum(still, self._samples(form.series.last_change))
        return timing["first"], np.minimum(last if form.repeated else still, last), last

    @cached_property
    def columns_of(self) -> dict[Change, Any]:
        return {one: np.array([self._columns[at] for at in _keys(one)]) for one in self.events}

    @cached_property
    def ports(self) -> list[str]:
        return list(self._spreading)

    @cached_property
    def _columns(self) -> dict[tuple[str, int, float], int]:
        places = dict.fromkeys(at for event in self.events for at in _keys(event))
        return {at: column for column, at in enumerate(places)}

    @cached_property
    def _spreading(self) -> dict[str, tuple[Any, Array]]:
        """For each entry of each port: its place, and the factor on it, or zero if it has none."""
        found: dict[str, tuple[Any, Array]] = {}
        for (port, entry, scale), column in self._columns.items():
            if port not in found:
                found[port] = np.zeros(self.widths[port], np.int64), np.zeros(self.widths[port])
            found[port][0][entry], found[port][1][entry] = column, scale
        return found

    @cached_property
    def _timing_names(self) -> list[str]:
        ends = any(event.duration for event in self.events)
        return ["first", *["last"] * ends, *["start", "length"] * bool(self.form.ramp)]

    @cached_property
    def _shared_timing(self) -> dict[str, Array]:
        timings = {(event.time, event.duration, event.ramp) for event in self.events}
        if len(timings) > 1 or isinstance(self.form.time, Draw):
            return {}
        return self._timing_of(self.form, np.full(1, self.form.time))

    def _timing_of(self, event: Change, time: Array) -> dict[str, Array]:
        first = self._samples(time)
        # An event that is shorter than a sample lasts for one, rather than being lost.
        last = np.maximum(self._samples(time + (event.duration or math.inf)), first + 1)
        start = np.minimum(time, LAST_SAMPLE)
        timing = {"first": first, "last": last, "start": start, "length": 0 * start}
        timing["length"] += max(event.ramp or 0.0, ROUNDING * self.sample_time)
        return {name: timing[name] for name in self._timing_names}

    def _samples(self, time: Any) -> Array:
        """`first_sample_at`, for arrays."""
        with np.errstate(over="ignore"):
            return np.minimum(np.ceil(time / self.sample_time - ROUNDING), LAST_SAMPLE)

    def _played(self, sample: Array) -> Array:
        assert self.form.series
        return self.form.series.at(np.atleast_1d(sample).astype(np.float64) * self.sample_time)

    def _random(self, ops: Ops, draw: Draw, seed: Signal, index: Signal) -> Signal:
        width = 1 if self.form.shared else len(self._columns)
        first, second = (
            ops.random(RandomDraw("uniform", width, f"{self.key} {part}"), seed, index)
            for part in ("size", "angle")
        )
        if draw.uniform:
            return draw.uniform[0] + (draw.uniform[1] - draw.uniform[0]) * first
        mean, deviation = draw.normal or (0.0, 0.0)
        radius = ops.unary("sqrt", -2 * ops.unary("log", 1 - first))  # Box and Muller's method
        return mean + deviation * radius * ops.unary("cos", 2 * math.pi * second)


def _keys(event: Change) -> list[tuple[str, int, float]]:
    places = event.places
    scales = np.broadcast_to(places.scale, len(places)).tolist()
    return list(zip(places.ports, places.entries.tolist(), scales, strict=True))


def effects_of(events: list[Change], sample_time: float, widths: Mapping[str, int]) -> list[Effect]:
    """`events` act in their order, and so do the effects within every case."""
    groups: dict[tuple[Any, ...], list[Change]] = {}
    common, own = 0, dict[tuple[int, int], int]()
    for event in events:
        if event.case is None:
            groups[common, math.inf] = [event]
            common += 1
            continue
        rank = own[common, event.case] = own.get((common, event.case), 0) + 1
        is_alone = event.series or event.repeated
        form = event.kind, event.operation, bool(event.ramp), tuple(event.places.by_port)
        is_scaled = bool(np.any(event.places.scale != 1))
        groups.setdefault((common, rank, event if is_alone else (form, is_scaled)), []).append(
            event
        )
    ordered = [groups[key] for key in sorted(groups, key=lambda key: key[:2])]
    return [Effect(f"events.{n}", group, sample_time, widths) for n, group in enumerate(ordered, 1)]
