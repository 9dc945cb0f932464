"""Scenarios in words and as a table: what a study asks for, and what each scenario drew."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.changes import Change, Outcome
from neuralpi.scenarios.plan import Plan
from neuralpi.study.fmu_values import Draw

_PLACES_NAMED = 6
_WIDEST = 100
"""A change with more places than this gets no column for each."""
_AT_ONCE = 1000
_FAILS = {"outage": "out", "trip": "tripped"}


def amount_in_words(amount: Any, unit: str = "") -> str:
    if not isinstance(amount, Draw):
        low, high = np.min(amount), np.max(amount)
        return f"{low:g}{f' to {high:g}' * bool(high > low)} {unit}".strip()
    if amount.uniform:
        return amount_in_words(amount.uniform, unit)
    mean, deviation = amount.normal or (0.0, 0.0)
    return f"{amount_in_words(mean, unit)} (standard deviation {amount_in_words(deviation, unit)})"


def change_in_words(change: Change) -> str:
    """What the study asks for."""
    where, unit = _listing(change.places.names), change.places.unit
    if change.time is None:
        return amount_in_words(change.amount, unit)
    if change.count:
        where = f"{amount_in_words(change.count)} of {where}"
    when = f"at {amount_in_words(change.time, 's')}"
    when += f", over {change.ramp:g} s" if change.ramp else ""
    when += f", for {change.duration:g} s" if change.duration else ""
    if change.is_failure:
        return f"{where} {_FAILS.get(change.kind, 'failed')}, {when}"
    if series := change.series:
        span = amount_in_words(series.values, unit)
        return f"{where} follows {series.file}, which spans {span}"
    if change.repeated:
        return f"random values of {amount_in_words(change.repeated, unit)} on {where}, {when}"
    by = {"add": "of", "set": "to", "scale": "by a factor of"}[change.operation]
    size = amount_in_words(change.amount, "" if change.operation == "scale" else unit)
    return f"a {'ramp' if change.ramp else 'step'} {by} {size} on {where}, {when}"


def series_notes(plan: Plan, duration: float) -> Iterator[str]:
    for event in plan.events:
        if event.series:
            begin, (first, last) = event.time_range[0], event.series.times[[0, -1]]
            if first > begin or last < min(duration, begin + (event.duration or duration)):
                yield (
                    f"The series of {event.name} covers {first:g} s to {last:g} s; outside, its "
                    "first or last value is held."
                )


def scenario_columns(plan: Plan, numbers: Sequence[int]) -> dict[str, Any]:
    """What happened in each scenario, as `event`, and a column for each number that was drawn."""
    texts: list[list[str]] = [[] for _ in numbers]
    columns: dict[str, Array] = {}
    holders: dict[tuple[str, int], set[str]] = {}
    for first in range(0, len(numbers), _AT_ONCE):
        for change, (rows, outcome) in plan.outcomes(numbers[first : first + _AT_ONCE]).items():
            if not change.places.by_port:
                continue
            name = change.name if change.case is None else _within_case(change.name)
            for row, text in zip(rows + first, _happened(change, name, outcome), strict=True):
                texts[row] += [text] if text else []
            places = list(zip(change.places.ports, change.places.entries.tolist(), strict=True))
            replaces = change.time is None and change.operation == "set"
            for place in places if replaces and holders else ():
                for column in holders.get(place, ()):  # a draw that was replaced is not what ran
                    columns[column][rows + first] = np.nan
            for column, at, values in _numbers_drawn(change, name, outcome):
                if replaces:
                    holders.setdefault(places[at], set()).add(column)
                if column not in columns:
                    columns[column] = np.full(len(numbers), np.nan)
                columns[column][rows + first] = values
    events = ["; ".join(each) or "none" for each in texts]
    return {"event": events} | {f"drawn.{name}": values for name, values in columns.items()}


def _within_case(name: str) -> str:
    return name.rpartition(": ")[2]


def _happened(change: Change, name: str, outcome: Outcome) -> Iterator[str]:
    names, is_plain = change.places.names, not (change.series or change.repeated)
    form = {"add": "{} {:+.4g}", "set": "{} = {:.4g}", "scale": "{} × {:.4g}"}[change.operation]
    how = f" over {change.ramp:g} s" if change.ramp else ""
    how += f" for {change.duration:g} s" if change.duration else ""
    how += f" from {change.series.file}" if change.series else ""
    how += f" drawn every {change.interval:g} s" if change.interval else ""
    for (time,), chosen, amount in zip(*outcome, strict=True):
        at = np.flatnonzero(chosen & ((amount != 0) | (change.operation != "add"))).tolist()
        if change.time is None:
            yield f"{name} drawn" if change.is_drawn else ""
        elif at and is_plain and not change.is_failure:
            parts = [form.format(names[i], amount[i]) for i in at[:_PLACES_NAMED]]
            yield f"{name} at {time:.6g} s{how}: {_listing(parts, len(at))}"
        else:
            yield f"{name} at {time:.6g} s{how}: {_listing([names[i] for i in at])}" if at else ""


def _numbers_drawn(change: Change, name: str, outcome: Outcome) -> Iterator[tuple[str, int, Array]]:
    """Each column's name, its place and its values."""
    if isinstance(change.time, Draw):
        yield f"{name}.time", 0, outcome.time[:, 0]
    if change.is_failure or not isinstance(change.amount, Draw):
        return
    values = np.where(outcome.chosen, outcome.amount, 0.0 if change.operation == "add" else np.nan)
    if len(change.places) == 1 or (change.shared and not change.count):
        yield name, 0, values[:, 0]
    elif len(change.places) <= _WIDEST:
        for at, place in enumerate(change.places.names):
            number = place.removeprefix("node ")
            yield (f"{name}.{place}" if number == place else f"{name}[{number}]"), at, values[:, at]


def _listing(names: Sequence[str], count: int | None = None) -> str:
    more = (count or len(names)) - _PLACES_NAMED
    return ", ".join(names[:_PLACES_NAMED]) + (f" and {more:,} more" if more > 0 else "")
