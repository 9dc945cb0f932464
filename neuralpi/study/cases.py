"""`[[cases]]`: named operating points and incidents, written out or as a CSV table."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo

from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.tables import Table, read_whole_table
from neuralpi.study.events import Event, Title
from neuralpi.study.fields import PerNode, Section, existing_file, tables_read
from neuralpi.study.fmu_values import Settings

_EVENT = "event."
_TEXTS = ("name", "variable", "column", "time_column", "file")
_NOTES = ("note", "notes", "remark", "remarks", "comment", "comments", "description")
_FAULTS_SHOWN = 10


class Case(Section):
    """An operating point or an incident. Scenarios take the cases in turn."""

    name: Title
    """What the report and `scenarios.csv` call it. An entry with only a `file` is a CSV table."""
    setpoint: PerNode | None = None
    """The set point at the start. Left out, the controller's."""
    parameters: Settings = Field(default_factory=dict)
    """The plant's parameters and start values by name or pattern: a value, a list, or a draw."""
    events: list[Event] = Field(default_factory=list)
    """What happens in this case, besides the study's own events."""


def _with_tables_read(cases: Any, info: ValidationInfo) -> Any:
    cases = [{"file": cases}] if isinstance(cases, str) else cases
    if not isinstance(cases, list | tuple):
        return cases
    found = []
    for entry in cases:
        if not (isinstance(entry, Mapping) and "file" in entry):
            found.append(entry)
        elif len(entry) > 1:
            raise ValueError("an entry with a file takes no other key. Put them in the table.")
        else:
            try:
                path = existing_file(entry["file"], info)
                tables_read(info).files.append(path)
                found += _cases_in(read_whole_table(path, "name"))
            except InputError as error:
                raise ValueError(str(error)) from None
    return found


def _cases_in(table: Table) -> list[Case]:
    """Rows of one name are one case, to which each adds its parameters and its event."""
    cases: dict[str, Case] = {}
    faults = []
    texts = {column: table.texts(column) for column in table.columns}
    for row, line in enumerate(table.lines):
        if texts["name"][row].startswith("```"):  # the end of a table that was pasted from a page
            continue
        try:
            new = _case(table, {column: cells[row] for column, cells in texts.items()})
            cases[new.name] = _joined(cases[new.name], new) if new.name in cases else new
        except ValidationError as error:
            for one in error.errors():
                place = [str(part) for part in one["loc"] if not isinstance(part, int)]
                column = ".".join(place).replace("events", "event", 1).removeprefix("parameters.")
                why = one.get("ctx", {}).get("error") or f"{one['msg']}. Correct the cell."
                faults.append(f"{table.path}:{line}: {column}: {why}")
        except ValueError as error:
            faults.append(f"{table.path}:{line}: {error}")
    if faults:
        more = [f"... and {len(faults) - _FAULTS_SHOWN} more faults."]
        raise InputError("\n".join(faults[:_FAULTS_SHOWN] + more * (len(faults) > _FAULTS_SHOWN)))
    return list(cases.values())


def _case(table: Table, cells: dict[str, str]) -> Case:
    keys: dict[str, Any] = {"name": " ".join(cells.pop("name").split()), "parameters": {}}
    event: dict[str, Any] = {}
    for column, cell in cells.items():
        folded = re.sub(r"[\s-]+", "_", column.casefold())
        key = folded.removeprefix(_EVENT)
        if not cell or folded in _NOTES:
            continue
        if folded == "setpoint":
            keys[folded] = _value(table, column, cell)
        elif not folded.startswith(_EVENT):
            keys["parameters"][column] = _value(table, column, cell)
        elif key not in Event.model_fields:
            hint = suggestion(column, [_EVENT + known for known in Event.model_fields])
            raise ValueError(f"column '{column}': an event has no such key. Rename it.{hint}")
        elif key in ("kind", "interpolation"):
            event[key] = re.sub(r"[\s-]+", "_", cell.casefold()).replace("set_point", "setpoint")
        else:
            event[key] = cell if key in _TEXTS else _value(table, column, cell)
    context = {"folder": table.path.parent}
    return Case.model_validate(keys | {"events": [event] if event else []}, context=context)


def _value(table: Table, column: str, cell: str) -> Any:
    """A number as the table writes them, a value as a study does, or a name."""
    if re.fullmatch(r"[+-]?\d{1,18}", cell):
        return int(cell)
    if cell.casefold() in ("true", "false"):
        return cell.casefold() == "true"
    if cell[0] in "[{":
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {cell}")["value"]
        raise ValueError(
            f"column '{column}': '{cell}' cannot be read. "
            "Write it like [1, 2] or {uniform = [1, 2]}, with decimal points."
        )
    if column.casefold() in (f"{_EVENT}lines", f"{_EVENT}buses") and not cell[0].isdigit():
        return cell
    is_list = re.fullmatch(r"[1-9]\d{0,8}([,; ]+[1-9]\d{0,8})+", cell)
    if is_list and column.casefold() == f"{_EVENT}nodes":
        return [int(number) for number in re.findall(r"\d+", cell)]
    try:
        number = table.number(cell)
    except ValueError as error:
        raise ValueError(f"column '{column}': {error}") from None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _joined(old: Case, new: Case) -> Case:
    given = [{"setpoint": case.setpoint} | case.parameters for case in (old, new)]
    for name, value in given[1].items():
        if value is not None and given[0].get(name) not in (None, value):
            raise ValueError(f"column '{name}': an earlier row of this case differs. Keep one.")
    keys = {
        "setpoint": old.setpoint if new.setpoint is None else new.setpoint,
        "parameters": old.parameters | new.parameters,
        "events": old.events + new.events,
    }
    return old.model_copy(update=keys)


Cases = Annotated[
    list[Case],
    BeforeValidator(_with_tables_read, json_schema_input_type=str | list[Case | dict[str, str]]),
]
