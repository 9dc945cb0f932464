"""The values that a study gives an FMU's variables: fixed, or drawn for each scenario."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from neuralpi.study.fields import NonNegative, Number, Section

Name = Annotated[str, Field(min_length=1)]


class Draw(Section):
    """A number that each scenario draws anew. Give one of the two keys."""

    uniform: tuple[Number, Number] | None = None
    """The least and the greatest value."""
    normal: tuple[Number, NonNegative] | None = None
    """The mean and the standard deviation."""

    @model_validator(mode="after")
    def _one_distribution(self) -> Self:
        if (self.uniform is None) == (self.normal is None):
            raise ValueError(
                "needs one distribution. Write {uniform = [low, high]} or {normal = [mean, sd]}."
            )
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise ValueError(f"{list(self.uniform)} is out of order. Give the smaller value first.")
        if self.uniform and not math.isfinite(self.uniform[1] - self.uniform[0]):
            raise ValueError(f"{list(self.uniform)} is too wide to draw from. Narrow it.")
        return self


def amount(value: Any) -> float | Draw:
    if isinstance(value, Mapping | Draw):
        return Draw.model_validate(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(
            f"{value!r} is not a finite number. Write it like 1.5, or {{uniform = [1, 2]}}."
        )
    return float(value)


def _instant(value: Any) -> float | Draw:
    time = amount(value)
    earliest = (time.uniform or time.normal or (0,))[0] if isinstance(time, Draw) else time
    if earliest < 0:
        raise ValueError(f"{earliest:g} s is before the start. Give a time of zero or more.")
    return time


def _entries(value: Any) -> Iterator[Any]:
    for entry in value:
        yield from _entries(entry) if isinstance(entry, list | tuple) else [entry]


def _setting(value: Any) -> Any:
    if isinstance(value, list | tuple):
        entries = [_setting(entry) for entry in _entries(value)]
        if not entries or any(isinstance(entry, Draw) for entry in entries):
            raise ValueError("is not a list of values. Write it like [1.0, 2.0].")
        return entries
    return value if isinstance(value, bool | int | str) else amount(value)


def flattened(value: Any) -> Any:
    return list(_entries(value)) if isinstance(value, list | tuple) else value


def _shaped_setting(value: Any) -> Any:
    """A compiler needs a matrix in its rows."""
    checked = _setting(value)
    return list(value) if isinstance(value, list | tuple) else checked


def _dotted(table: Any, prefix: str = "") -> Any:
    """TOML reads `gen.H = 5` as a table in a table; an FMU calls that variable "gen.H"."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        is_draw = isinstance(value, Mapping) and any(
            isinstance(value.get(key), list | tuple) for key in Draw.model_fields
        )
        if isinstance(value, Mapping) and not is_draw:
            flat |= _dotted(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


Setting = bool | int | float | str | Draw | list[bool | int | float | str]
_AsIs = PlainSerializer(lambda value: value)
Amount = Annotated[float | Draw, PlainValidator(amount, json_schema_input_type=float | Draw), _AsIs]
Instant = Annotated[
    float | Draw, PlainValidator(_instant, json_schema_input_type=float | Draw), _AsIs
]
Settings = Annotated[
    dict[str, Annotated[Setting, PlainValidator(_setting, json_schema_input_type=Setting), _AsIs]],
    BeforeValidator(_dotted, json_schema_input_type=dict[str, Setting | dict[str, Any]]),
]
ShapedSettings = Annotated[
    dict[str, Annotated[Any, PlainValidator(_shaped_setting, json_schema_input_type=Any), _AsIs]],
    BeforeValidator(_dotted, json_schema_input_type=dict[str, Any]),
]
