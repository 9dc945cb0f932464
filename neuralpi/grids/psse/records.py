"""PSS/E's free format: fields between commas or blanks, quoted names, and comments after `/`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.text import read_text
from neuralpi.grids.case import LARGEST_NUMBER, checked_base, excerpt

# A quote closes only before a separator, so that a name such as 'O'HARE' stays whole.
_QUOTED = r"'((?:[^']|''){0,200}|.{0,200}?)'(?=[\s,/]|$)"
_PIECE = re.compile(_QUOTED + r"""|"([^"]{0,200})"|([,/])|([^\s,/]+)""")
_REMARK = re.compile(r"[\s\0\x1a]*($|[/#%!;*]|@!|--|(COM|REM)\b|END\b|EOF\b)", re.IGNORECASE)
"""What people and scripts write after the last record."""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)


def split_fields(text: str) -> tuple[list[str], bool]:
    """The fields of a line, with "" for those left to their default, and whether `/` ended it."""
    fields: list[str] = []
    filled = False
    for single, double, mark, bare in _PIECE.findall(text):
        if mark == "/":
            return fields, True
        if not (mark and filled):
            fields.append((single or double or bare).strip())
        filled = not mark
    return fields, False


@dataclass(frozen=True)
class Record:
    """The fields of one record by their names in the PSS/E manual."""

    place: str
    fields: dict[str, str]

    @classmethod
    def named(cls, place: str, names: str, fields: list[str]) -> "Record":
        return cls(place, dict(zip(names.split(), fields, strict=False)))

    def text(self, name: str, default: str = "") -> str:
        return self.fields.get(name) or default

    def number(self, name: str, default: float | None = None) -> float:
        text = self.text(name)
        if not text and default is not None:
            return default
        value = to_number(text)
        if value is None:
            found = f"'{excerpt(text)}'" if text else "missing"
            raise InputError(
                f"{self.place}: {name} is {found}, where a number is needed. "
                "Correct the record, and check that the file is whole and states its version."
            )
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        return checked_base(self.number(name, default), name, self.place)

    def positive_or(self, name: str, default: float) -> float:
        """For the fields in which other programs write 0 to mean the default."""
        return self.positive(name) if self.number(name, 0) else default

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def code(self, name: str, allowed: range, default: int) -> int:
        value = self.number(name, default)
        if value != int(value) or int(value) not in allowed:
            raise InputError(
                f"{self.place}: {name} is {value:g}. Use {allowed[0]} to {allowed[-1]}, "
                "and check that the file states its version."
            )
        return int(value)


def to_number(text: str) -> float | None:
    if len(text) > 50 or not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if abs(value) <= LARGEST_NUMBER else None


class Lines:
    """The lines of a `.raw` file, taken one by one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = read_text(path).rstrip().split("\n")
        while len(self._lines) > 1 and _REMARK.match(self._lines[-1]):
            self._lines.pop()
        self._taken = 0
        self._section = "case identification"
        self._quit = False

    @property
    def place(self) -> str:
        return f"{self.path}, line {self._taken}"

    @property
    def exhausted(self) -> bool:
        return self._quit or self._taken == len(self._lines)

    def text(self) -> str:
        """The next line that is not a `@!` comment."""
        while self._taken < len(self._lines):
            self._taken += 1
            if not (line := self._lines[self._taken - 1]).lstrip().startswith("@!"):
                return line
        raise InputError(
            f"{self.place}: the file is cut off in the {self._section} data. "
            "Copy or export it again; a whole file ends with a line Q."
        )

    def fields(self) -> list[str]:
        """The fields of the next line that has any."""
        while not (fields := split_fields(self.text())[0]):
            pass
        return fields

    def peek(self) -> list[str]:
        taken, fields = self._taken, self.fields()
        self._taken = taken
        return fields

    def record(self, names: str) -> Record:
        """A further line of a record. A blank one leaves every field at its default."""
        fields = split_fields(self.text())[0]
        return Record.named(self.place, names, fields)

    def section(self, name: str) -> Iterator[list[str]]:
        """The first line of each record, up to the 0 that ends the section."""
        self._section = name
        while not self._quit:
            fields = self.fields()
            self._quit = fields[0].upper() == "Q" and len(fields) == 1
            if self._quit or (fields[0] == "0" and not self._is_record(fields)):
                return
            if self.exhausted:
                self.text()  # says that the file is cut off, not what its last record lacks
            yield fields

    def _is_record(self, fields: list[str]) -> bool:
        """Areas, zones, owners and named devices may be called 0."""
        return len(fields) > 1 and self._lines[self._taken - 1].lstrip(" \t0")[0] in ",'\""
