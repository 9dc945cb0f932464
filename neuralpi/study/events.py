"""`[[events]]`: what happens as a scenario runs, to any plant, in training and in validation."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from neuralpi.study.fields import Count, File, Number, Positive, Section
from neuralpi.study.fmu_values import Draw, Instant, Name, amount

_SERIES = ("column", "time_column", "interpolation", "scale", "offset")
_CHANGE = ("size", "value", "factor", "file", "ramp", "interval", "shared", "nodes", *_SERIES)
_OF_ALL = ("kind", "name", "time", "duration", "count")
_OWN_KEYS = {
    "setpoint": _CHANGE,
    "load": (*_CHANGE, "variable"),
    "parameter": (*_CHANGE, "variable"),
    "outage": ("lines",),
    "trip": ("nodes", "buses"),
    "actuator_failure": ("nodes",),
    "link_failure": ("links",),
}
Edge = int | str | tuple[int | str, int | str]


def _amounts(value: Any) -> float | Draw | list[float]:
    if not isinstance(value, list | tuple):
        return amount(value)
    if not value or any(isinstance(entry, Mapping | Draw) for entry in value):
        raise ValueError("is not a list of numbers. Give one for each place, or one draw for all.")
    return [float(amount(entry)) for entry in value]  # type: ignore[arg-type]


def _listed(value: Any) -> list[Any]:
    entries = list(value) if isinstance(value, list | tuple) else [value]
    if not entries:
        raise ValueError("is empty. Name at least one, or leave the key out.")
    return entries


def _is_label(value: Any) -> bool:
    return type(value) in (int, str) and value != ""


def _nodes(value: Any) -> list[int]:
    nodes = _listed(value)
    if not all(type(node) is int and node >= 1 for node in nodes):
        raise ValueError(f"{value!r} is not a list of nodes. Number them from 1, as in [1, 3].")
    return nodes


def _labels(value: Any) -> list[str]:
    if not all(map(_is_label, labels := _listed(value))):
        raise ValueError(f'{value!r} is not a list of names. Write it like ["a", "b"].')
    return [str(label) for label in labels]


def _edges(value: Any) -> list[Edge]:
    edges = [tuple(one) if isinstance(one, list | tuple) else one for one in _listed(value)]
    for edge in edges:
        is_pair = isinstance(edge, tuple) and len(edge) == 2 and all(map(_is_label, edge))
        if not (is_pair or _is_label(edge)):
            raise ValueError(f"{edge!r} names none. Give its number, its name, or [from, to].")
    return edges


def _count(value: Any) -> tuple[int, int]:
    bounds = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(bounds) != 2 or not all(type(bound) is int for bound in bounds):
        raise ValueError(f"{value!r} is not a count. Write it like 2, or [1, 3] for 1 to 3.")
    if not 0 <= bounds[0] <= bounds[1] or not bounds[1]:
        raise ValueError(f"{value!r} draws none. Give 1 or more, with the smaller number first.")
    return bounds


def _one_line(name: str) -> str:
    if not name.strip() or re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", name):
        raise ValueError(f"{name!r} is not a name. Give one line of text.")
    return name


def _read_by(validator: Any, written_as: Any) -> PlainValidator:
    return PlainValidator(validator, json_schema_input_type=written_as)


_AsIs = PlainSerializer(lambda value: value)
_Amounts = float | Draw | list[float]
Amounts = Annotated[_Amounts, _read_by(_amounts, _Amounts), _AsIs]
Title = Annotated[str, Field(max_length=200), AfterValidator(_one_line)]
Nodes = Annotated[list[int], _read_by(_nodes, Count | list[Count]), _AsIs]
_Labels = Annotated[list[str], _read_by(_labels, int | str | list[int | str]), _AsIs]
_Edges = Annotated[list[Edge], _read_by(_edges, int | str | list[Edge]), _AsIs]
_Range = Annotated[tuple[int, int], _read_by(_count, int | tuple[int, int]), _AsIs]


class Event(Section):
    """A change or a failure. [Events and cases](events.md) has examples."""

    kind: Literal[
        "setpoint", "load", "parameter", "outage", "trip", "actuator_failure", "link_failure"
    ]
    """What it acts on. An outage is of lines, and a trip of the machines at a bus."""
    name: Title | None = None
    """What the report and `scenarios.csv` call it. Left out, its kind."""
    time: Instant = 0.0
    """When it begins, in s: a number or a draw."""
    duration: Positive | None = None
    """How long it lasts, in s. Left out, it stays."""
    ramp: Positive | None = None
    """How long the change takes, in s. Left out, it is a step."""
    variable: Name | None = None
    """The plant's parameter or input, or a pattern. A load needs it only if it is not a node's."""
    size: Amounts | None = None
    """What is added, in the unit of what it acts on: a number, one for each place, or a draw."""
    value: Amounts | None = None
    """The new value, in place of `size`."""
    factor: Amounts | None = None
    """What the value is multiplied by, in place of `size`."""
    shared: bool | None = None
    """Whether all places get the same draw. Left out, those of a set point do."""
    interval: Positive | None = None
    """The time after which `size` is drawn anew, again and again, in s."""
    nodes: Nodes | None = None
    """The nodes at which it acts, counted from 1. Left out, all."""
    lines: _Edges | None = None
    """The lines of an outage: numbers from 1, names, or rows of [from, to]. Left out, all."""
    links: _Edges | None = None
    """The links that fail, like `lines`, among `controller.communication`."""
    buses: _Labels | None = None
    """The buses whose machines trip, in place of `nodes`."""
    count: _Range | None = None
    """How many of its places are drawn: a number, or [least, most]. Left out, it acts at all of
    them; a failure that names none draws one."""
    file: File | None = None
    """A CSV file with a trajectory, in place of `size`. Its times count from `time`."""
    column: _Labels | None = None
    """The heading of the values, or one for each place. Left out, `variable`, or else `kind`."""
    time_column: Name = "time"
    """The heading of the times, which are in s. A time that is given twice makes a jump."""
    interpolation: Literal["linear", "hold"] = "linear"
    """What the trajectory is between two rows."""
    scale: Number = 1.0
    """The factor on each value of the file."""
    offset: Number = 0.0
    """What is added to each value of the file, after scaling."""

    @property
    def is_failure(self) -> bool:
        return "size" not in _OWN_KEYS[self.kind]

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if faults := list(self._faults()):
            raise ValueError("\n".join(faults))
        return self

    def _faults(self) -> Iterator[str]:
        given = [key for key, value in self if value != type(self).model_fields[key].default]
        for key in given:
            if key not in (*_OF_ALL, *_OWN_KEYS[self.kind]):
                takers = ", ".join(f'"{kind}"' for kind, keys in _OWN_KEYS.items() if key in keys)
                yield f'kind = "{self.kind}" takes no {key}. Remove it, or give one of {takers}.'
                return
        if self.nodes and self.buses:
            yield "has both nodes and buses. Keep one."
        if self.kind == "trip" and self.duration:
            yield "a machine that has tripped does not come back. Remove the duration."
        if not self.is_failure:
            yield from self._faults_of_change(given)

    def _faults_of_change(self, given: list[str]) -> Iterator[str]:
        amounts = [key for key in ("size", "value", "factor", "file") if key in given]
        if len(amounts) != 1:
            has = " and ".join(amounts) or "no size"
            yield f"has {has}. Give just one of size, value, factor and file."
            return
        if self.kind == "parameter" and not self.variable:
            yield "names no variable. Add the parameter or input that changes, as variable."
        if self.kind == "load" and not self.variable and amounts[0] in ("value", "factor"):
            yield f"a node's load counts from zero, so it takes no {amounts[0]}. Give a size."
        if not self.file:
            yield from (f"has {key}, but no file. Add one." for key in _SERIES if key in given)
        if self.interval and not isinstance(self.size, Draw):
            yield "has an interval, but nothing to draw. Write size = {uniform = [-1, 1]}."
        if self.shared is not None and not isinstance(getattr(self, amounts[0]), Draw):
            yield "has shared, but no draw to share. Remove it."
        if (self.file or self.interval) and isinstance(self.time, Draw):
            yield "a trajectory or a repeated draw begins at a fixed time. Give a number."
        if self.ramp and self.duration and self.duration < self.ramp:
            yield "would end before its ramp does. Lengthen the duration, or leave it out."


def event_names(events: list[Event]) -> list[str]:
    """Each one's own name, or else its kind, with a number from the second of a kind on."""
    names, seen = [], Counter[str]()
    for event in events:
        seen[event.kind] += not event.name
        number = f" {seen[event.kind]}" if seen[event.kind] > 1 else ""
        names.append(event.name or event.kind + number)
    return names
