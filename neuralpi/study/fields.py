"""The kinds of value that a study's keys take."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from neuralpi.common.errors import InputError
from neuralpi.common.tables import Table, read_table
from neuralpi.study.node_tables import ROW_KEYS, TablesRead, in_node_order

MAX_NODES = 100_000
MAX_STEPS = 10_000_000
MAX_SCENARIOS = 10_000_000


class Section(BaseModel):
    """A table of the study. Each key's docstring, with its unit, is its documentation."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number. Give a number.")
    return value


_NotBoolean = BeforeValidator(_not_boolean)
Number = Annotated[float, _NotBoolean]
Positive = Annotated[float, Field(gt=0), _NotBoolean]
NonNegative = Annotated[float, Field(ge=0), _NotBoolean]
Fraction = Annotated[float, Field(ge=0, le=1), _NotBoolean]
Whole = Annotated[int, Field(ge=0), _NotBoolean]
Count = Annotated[int, Field(ge=1), _NotBoolean]


def existing_file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path):
        raise ValueError(f"{value!r} is not a path. Give the file's path in quotes.")
    if any(ord(character) < 32 for character in str(value)):
        raise ValueError(
            f"the backslashes in {value!r} were read as escapes. "
            "Write the path in single quotes, or with forward slashes."
        )
    folder = Path((info.context or {}).get("folder", "."))
    for spelling in (str(value), str(value).replace("\\", "/")):
        path = (folder / Path(spelling).expanduser()).absolute()
        if path.is_file():
            return path
    raise ValueError(f"there is no file {path}. Correct the path; it is relative to the study.")


File = Annotated[
    Path,
    PlainValidator(existing_file),
    PlainSerializer(lambda path: path),
    WithJsonSchema({"type": "string", "format": "path"}),
]
"""A file that the study names. A run folder keeps a copy of each."""


def tables_read(info: ValidationInfo) -> TablesRead:
    return (info.context or {}).get("tables") or TablesRead()


def _from_table(
    value: str,
    info: ValidationInfo,
    columns: list[str],
    take: Callable[[Table], Any],
    *,
    per_node: bool = False,
) -> Any:
    file, read = existing_file(value, info), tables_read(info)
    read.files.append(file)
    try:
        if per_node:
            return take(in_node_order(read_table(file, columns, ROW_KEYS), read))
        return take(read_table(file, columns))
    except InputError as error:
        raise ValueError(str(error)) from None


def _names_a_table(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith((".csv", ".tsv", ".txt"))


def _number(value: Any, place: str = "") -> float:
    try:
        number = float(_not_boolean(value))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{place}{value!r} is not a number. Write it like 1.5.") from None
    if not math.isfinite(number):
        raise ValueError(f"{place}{value} is not finite. Give a finite number.")
    return number


def _raise_each(faults: list[str]) -> None:
    if faults:
        more = [f"{len(faults) - 10} more entries are wrong."] if len(faults) > 10 else []
        raise ValueError("\n".join(faults[:10] + more))


def _per_node(allowed: Callable[[float], bool], wording: str) -> PlainValidator:
    def check(value: Any, place: str = "") -> float:
        if not allowed(number := _number(value, place)):
            raise ValueError(f"{place}{number:g} is not {wording}. Give a value that is {wording}.")
        return number

    def validate(value: Any, info: ValidationInfo) -> float | list[float]:
        key = str(info.field_name)
        if _names_a_table(value):
            value = _from_table(value, info, [key], lambda table: table.numbers(key), per_node=True)
        if hasattr(value, "tolist"):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return check(value)
        if not 0 < len(value) <= MAX_NODES:
            raise ValueError(f"has {len(value)} entries. Give from 1 to {MAX_NODES:,}.")
        numbers, faults = [], []
        for index, entry in enumerate(value, 1):
            try:
                numbers.append(check(entry, f"entry {index}: "))
            except ValueError as error:
                faults.append(str(error))
        _raise_each(faults)
        return numbers

    return PlainValidator(validate)


def _or_table(*schemas: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [*schemas, {"type": "string", "format": "csv"}]})


class PerNodeMark:
    """Marks a key whose list must have an entry for each node."""


_NUMBERS = {"type": "array", "items": {"type": "number"}}
_Values = Annotated[float | list[float], _or_table({"type": "number"}, _NUMBERS), PerNodeMark]
_AsIs = PlainSerializer(lambda value: value)
PerNode = Annotated[_Values, _per_node(lambda _: True, "a number"), _AsIs]
"""One number for all nodes, a list, or a CSV file that has a column with the key's name."""
PositivePerNode = Annotated[_Values, _per_node(lambda number: number > 0, "above zero"), _AsIs]
NonNegativePerNode = Annotated[
    _Values, _per_node(lambda number: number >= 0, "zero or more"), _AsIs
]


def _labels(value: Any, info: ValidationInfo) -> list[str]:
    key = str(info.field_name)
    if _names_a_table(value):
        value = _from_table(value, info, [key], lambda table: table.texts(key), per_node=True)
    if not isinstance(value, list | tuple) or not all(type(v) in (str, int) for v in value):
        raise ValueError('is not a list of names. Write it like ["north", "south"].')
    labels = [str(label) for label in value]
    if key in ROW_KEYS:
        tables_read(info).names.setdefault(key, labels)
    return labels


Labels = Annotated[
    list[str],
    _or_table({"type": "array", "items": {"type": ["string", "integer"]}}),
    PerNodeMark,
    PlainValidator(_labels),
    _AsIs,
]


def _edges(*columns: str) -> PlainValidator:
    def read(table: Table) -> tuple[list[Any], list[str]]:
        rows = list(zip(*map(table.numbers, columns), strict=True))
        return rows, [f"{table.path}:{line}: " for line in table.lines]

    def validate(value: Any, info: ValidationInfo) -> list[tuple[Any, ...]]:
        if _names_a_table(value):
            value, places = _from_table(value, info, list(columns), read)
        elif isinstance(value, list | tuple):
            places = [f"entry {index}: " for index in range(1, len(value) + 1)]
        else:
            raise ValueError(f"is not a list. Give rows of [{', '.join(columns)}], or a CSV file.")
        edges: dict[frozenset[int], tuple[Any, ...]] = {}
        faults = []
        for place, row in zip(places, value, strict=True):
            try:
                edge = _edge(row, columns)
                if edges.setdefault(frozenset(edge[:2]), edge) is not edge:
                    raise ValueError(f"joins {edge[0]} and {edge[1]} again. List each pair once.")
            except ValueError as error:
                faults.append(f"{place}{error}")
        _raise_each(faults)
        return list(edges.values())

    return PlainValidator(validate)


def _edge(row: Any, columns: tuple[str, ...]) -> tuple[Any, ...]:
    if not isinstance(row, list | tuple) or len(row) != len(columns):
        raise ValueError(f"{row!r} has the wrong form. Write [{', '.join(columns)}].")
    first, second, *weights = map(_number, row)
    if not all(end >= 1 and end.is_integer() for end in (first, second)):
        raise ValueError(f"joins {first:g} and {second:g}. Number the nodes 1, 2, 3 and so on.")
    if first == second:
        raise ValueError(f"joins node {first:g} to itself. Remove it.")
    if any(weight <= 0 for weight in weights):
        raise ValueError(f"{columns[2]} is {weights[0]:g}. Give a value above zero.")
    return (int(first), int(second), *weights)


_Rows = _or_table({"type": "array", "items": _NUMBERS})
Links = Annotated[list[tuple[int, int]], _edges("from", "to"), _Rows, _AsIs]
Lines = Annotated[list[tuple[int, int, float]], _edges("from", "to", "b"), _Rows, _AsIs]
