"""Users' CSV tables, in the forms that people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.text import read_text

_DELIMITERS = ",;\t|"
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FAULTS_SHOWN = 20
_LINES_ABOVE_HEADER = 50


@dataclass(frozen=True)
class Table:
    """Some columns of a CSV file, as text, with the line that each row is on."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    decimal_mark: str | None
    """None where the file does not show whether 1,234 is near one or near a thousand."""

    def numbers(self, column: str) -> list[float]:
        values, faults = [], []
        for line, cell in zip(self.lines, self.columns[column], strict=True):
            try:
                values.append(self.number(cell))
            except ValueError as error:
                faults.append(f"{self.path}:{line}: column '{column}': {error}")
        _raise_all(faults)
        return values

    def texts(self, column: str) -> list[str]:
        return [_unguarded(cell) for cell in self.columns[column]]

    def reordered(self, rows: Sequence[int]) -> "Table":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(self.path, columns, [self.lines[row] for row in rows], self.decimal_mark)

    def number(self, cell: str) -> float:
        text = cell.replace("−", "-").removeprefix("'")
        if not text:
            raise ValueError("the cell is empty. Fill in a number.")
        if self.decimal_mark is None and _GROUPED.fullmatch(text):
            raise ValueError(
                f"'{cell}' may hold a decimal mark or a thousands separator. "
                "Save the file with commas between columns and decimal points."
            )
        if self.decimal_mark == "," and "." not in text:
            text = text.replace(",", ".")
        elif self.decimal_mark == ",":
            raise ValueError(
                f"'{cell}' has a point, but other numbers have a decimal comma. "
                "Use one decimal mark and no thousands separator."
            )
        if not _PLAIN_NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            raise ValueError(
                f"'{cell}' is not a finite number. "
                "Write it like 1234.5, with no unit or thousands separator."
            )
        return value


def read_table(path: Path, columns: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns. The header is the first row that names all but the optional ones."""
    text = read_text(path)
    delimiter, header_line, header = _find_header(path, text, columns)
    columns = [*columns, *(name for name in optional if name in header and name not in columns)]
    places = {name: header.index(_folded(name)) for name in columns}
    twice = [name for name in columns if header.count(_folded(name)) > 1]
    return _table(path, text, delimiter, header_line, len(header), places, twice)


def read_whole_table(path: Path, key: str) -> Table:
    """Read the column `key`, and every other under its heading as that is written."""
    text = read_text(path)
    delimiter, header_line, folded = _find_header(path, text, [key])
    written = dict(_rows(path, text, delimiter))[header_line]
    header = [key if f == key else _unguarded(w) for f, w in zip(folded, written, strict=True)]
    places = {name: place for place, name in enumerate(header) if name}
    twice = [name for name in places if header.count(name) > 1]
    return _table(path, text, delimiter, header_line, len(header), places, twice)


def _table(
    path: Path,
    text: str,
    delimiter: str,
    header_line: int,
    width: int,
    places: dict[str, int],
    twice: list[str],
) -> Table:
    rows = [(line, row) for line, row in _rows(path, text, delimiter) if line > header_line]
    if not rows:
        raise InputError(f"{path}:{header_line}: no rows follow the header. Add the data.")
    faults = [
        f"{path}:{header_line}: column '{name}' appears twice. Remove or rename one."
        for name in twice
    ]
    faults += [
        f"{path}:{line}: {len(row)} cells under a header of {width}. "
        "With decimal commas, put semicolons between the columns."
        for line, row in rows
        if len(row) > width
    ]
    _raise_all(faults)
    cells = {
        name: [row[place] if place < len(row) else "" for _, row in rows]
        for name, place in places.items()
    }
    every_cell = [cell for _, row in rows for cell in row]
    return Table(path, cells, [line for line, _ in rows], _decimal_mark(every_cell, delimiter))


def text_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows and never evaluates."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Rows that hold something, without their empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            while row and not row[-1]:
                row.pop()
            if row and not (len(row) == 1 and row[0].startswith("#")):
                rows.append((reader.line_num, row))
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}. Close any open quote.") from None
    return rows


def _find_header(path: Path, text: str, columns: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter, line and folded names of the row that names the most wanted columns."""
    top = "\n".join(text.split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER])
    wanted = {_folded(name) for name in columns}
    candidates = [
        (delimiter, line, [_folded(cell) for cell in row])
        for delimiter in _DELIMITERS
        for line, row in _rows(path, top, delimiter)
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty. It needs the columns {', '.join(columns)}.")
    delimiter, line, header = max(
        candidates, key=lambda found: (len(wanted.intersection(found[2])), len(found[2]))
    )
    _raise_all(
        [
            f"{path}:{line}: no column is headed '{name}'. Add it.{suggestion(name, header)}"
            for name in columns
            if _folded(name) not in header
        ]
    )
    # With one column nothing is delimited, and a comma can only be a decimal one.
    return (delimiter if len(header) > 1 else ";"), line, header


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    numbers = [cell for cell in cells if re.fullmatch(r"[+−-]?\d*[.,]\d+([eE][+-]?\d+)?", cell)]
    telling = [number for number in numbers if not _GROUPED.fullmatch(number)]
    if any("," in number for number in telling):
        return ","
    has_commas = any("," in number for number in numbers)
    return "." if telling or (delimiter != ";" and not has_commas) else None


def _raise_all(faults: list[str]) -> None:
    if len(faults) > _FAULTS_SHOWN:
        faults = [*faults[:_FAULTS_SHOWN], f"... and {len(faults) - _FAULTS_SHOWN} more faults."]
    if faults:
        raise InputError("\n".join(faults))
