"""Which node each row of a CSV table is for."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.tables import Table

ROW_KEYS = ("node", "bus")


@dataclass
class TablesRead:
    """What the keys of one study share while they are read."""

    files: list[Path] = field(default_factory=list)
    names: dict[str, list[str]] = field(default_factory=dict)
    """The nodes' names in their order, for each of `ROW_KEYS`, from the first key to give them."""


def in_node_order(table: Table, read: TablesRead) -> Table:
    """The rows by the column `node`, or else `bus`; with neither, as they stand."""
    for column in ROW_KEYS:
        if column in table.columns:
            table = table.reordered(_order(table, column, read))
            break
    if "node" in table.columns and "bus" in table.columns:
        buses = [_name(cell) for cell in table.texts("bus")]
        known = [_name(bus) for bus in read.names.setdefault("bus", buses)]
        if buses != known and sorted(buses) == sorted(known):
            row = next(row for row, bus in enumerate(buses) if bus != known[row])
            raise InputError(
                f"{table.path}:{table.lines[row]}: node {row + 1} is bus {buses[row]} here, and "
                f"bus {known[row]} elsewhere in the study. Correct it, or remove the column 'node'."
            )
    return table


def _order(table: Table, column: str, read: TablesRead) -> Sequence[int]:
    names, rows = [_name(cell) for cell in table.texts(column)], range(len(table.lines))
    known = [_name(name) for name in read.names.get(column) or read.names.get("bus") or []]
    if "" in names:
        place = f"{table.path}:{table.lines[names.index('')]}"
        raise InputError(
            f"{place}: column '{column}': the cell is empty. Say which {column} it is."
        )
    numberings = [{str(row + first) for row in rows} for first in (1, 0)]
    if set(names) in numberings and (column == "node" or not known):
        return sorted(rows, key=lambda row: int(names[row]))
    if column == "bus" and (names == known or not known):
        return _as_they_stand(table, column, names, read)  # two machines may share a bus
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        line = [line for line, name in zip(table.lines, names, strict=True) if name == repeated[0]]
        raise InputError(
            f"{table.path}:{line[1]}: {column} {repeated[0]} has a row on line {line[0]} too. Give "
            "each node one row, and number them from 1 in a column 'node'."
        )
    row_of = {name: row for row, name in enumerate(names)}
    if sorted(names) == sorted(known):
        return [row_of[name] for name in known]
    if column == "node" and all(name.isdecimal() for name in names):
        missing = next(row + 1 for row in rows if str(row + 1) not in row_of)
        raise InputError(
            f"{table.path}: no row is for node {missing}. Number the nodes 1, 2, 3 and so on, and "
            "call a column of other numbers 'bus'."
        )
    if column not in read.names:
        return _as_they_stand(table, column, names, read)
    if stranger := next(iter(sorted(row_of.keys() - set(known), key=names.index)), None):
        raise InputError(
            f"{table.path}:{table.lines[row_of[stranger]]}: the study has no {column} {stranger}. "
            "Correct or remove the row."
        )
    absent = next((name for name in known if name not in row_of), None)
    raise InputError(
        f"{table.path}: no row is for {column} {absent}. Add one."
        if absent
        else f"{table.path}: nodes share a {column}. Number them from 1 in a column 'node'."
    )


def _as_they_stand(table: Table, column: str, names: list[str], read: TablesRead) -> range:
    """Nothing else says which node a name is, so this table does, for all that follow."""
    is_sorted = not all(map(str.isdecimal, names)) or names == sorted(names, key=int)
    if column not in read.names and not is_sorted:
        logging.getLogger(__name__).warning(
            "%s has no column 'node', so its rows are nodes 1, 2, 3 and so on as they stand. "
            "Add that column before you sort them.",
            table.path,
        )
    read.names.setdefault(column, names)
    return range(len(names))


def _name(cell: str) -> str:
    """A spreadsheet may save 7 as 7.0, 7,0 or 07."""
    whole, _, decimals = cell.replace(",", ".").partition(".")
    is_number = whole.isascii() and whole.isdecimal() and not decimals.strip("0")
    return whole.lstrip("0") or "0" if is_number else cell
