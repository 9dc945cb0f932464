"""Parsing a study's TOML, finding the line of each key, and explaining slips of syntax."""

import re
import tomllib
from dataclasses import dataclass, field
from typing import Any

_HEADER = re.compile(r"""\s*(\[\[?)\s*([A-Za-z_"'][^\[\],=]*?)\s*\]\]?\s*(#.*)?$""")
_ASSIGNMENT = re.compile(r"""\s*((?:[\w. -]|"[^"]*"|'[^']*')+?)\s*=""")
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_MOST_SLIPS = 10
# The first pattern that matches the faulty line gives the remedy.
_REMEDIES = (
    (r'"[^"]*\\', "In double quotes a backslash is an escape: put a path in single quotes."),
    (r"[“”„‘’]", "Use straight quotes."),
    (r"[\u00a0\u2007\u200b\u202f]", "Replace the non-breaking space with a plain one."),
    (r"[−–]", "Use a plain hyphen for the minus sign."),
    (r"=\s*[+-]?\d+,\d+\s*(#.*)?$", "Write the number with a decimal point."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "Put a digit on both sides of the decimal point."),
    (r"=\s*\[.*;", "Put commas between the entries."),
    (r"=\s*(True|False|TRUE|FALSE|NaN|NAN|Inf)\b", "Write it in lower case."),
    (r"=\s*[A-Za-z]", "Put text in quotes."),
    (r"=\s*[\d.+-]+\s*[A-Za-z%]", "Leave out the unit."),
    (r"^\s*\w+ +\w[\w ]*=", "Join the words of a key with an underscore."),
    (r"^[^=\[\]]*$", "Write key = value, or start a comment with #."),
    (r"", "Check the brackets, quotes and commas there and just above, and give each key once."),
)


@dataclass
class TomlText:
    keys: dict[str, Any] | None = None
    """None where too little could be parsed to go on."""
    lines: dict[str, int] = field(default_factory=dict)
    """The line of each dotted key and table, in lower case."""
    slips: list[tuple[int, str, str]] = field(default_factory=list)
    """Line, dotted key (or nothing) and explanation of each fault of syntax."""

    def line_of(self, key: str) -> int | None:
        """The line of a key, or else of the nearest table or list around it."""
        key = key.casefold()
        while key and key not in self.lines:
            key = re.sub(r"(\[\d+\]|\.?[^.\[]*)$", "", key, count=1)
        return self.lines.get(key)


def parse_toml(text: str) -> TomlText:
    """A faulty line that stands alone is left out, so that the file's other faults show too."""
    rows = text.split("\n")
    key_on_line = _keys_by_line(rows)
    parsed = TomlText(lines={key: line for line, key in reversed(key_on_line.items())})
    while len(parsed.slips) < _MOST_SLIPS:
        try:
            parsed.keys = tomllib.loads("\n".join(rows))
            break
        except (ValueError, RecursionError) as error:
            place = _PLACE.search(str(error))
            line = int(place[1]) if place and place[1] else len(text.rstrip().split("\n"))
            row = rows[line - 1][:1000]
            remedy = next(remedy for pattern, remedy in _REMEDIES if re.search(pattern, row))
            cause = _PLACE.sub("", str(error))
            key = key_on_line.get(line, "")
            parsed.slips.append((line, key, f"not valid TOML ({cause.lower()}). {remedy}"))
            if not _stands_alone(rows, line):
                break
            rows[line - 1] = ""
    return parsed


def _stands_alone(rows: list[str], line: int) -> bool:
    row, above = rows[line - 1], "\n".join(rows[: line - 1])
    if not row.strip() or row.lstrip().startswith("[") or row.count("[") != row.count("]"):
        return False
    try:
        tomllib.loads(above)
    except (ValueError, RecursionError):
        return False
    return True


def _keys_by_line(rows: list[str]) -> dict[int, str]:
    found: dict[int, str] = {}
    table, entries = "", dict[str, int]()
    for line, row in enumerate(rows, 1):
        if header := _HEADER.match(row[:300]):
            table = _dotted(header[2])
            if header[1] == "[[":
                entries[table] = entries.get(table, 0) + 1
                table += f"[{entries[table]}]"
            found[line] = table
        elif assignment := _ASSIGNMENT.match(row[:300]):
            found[line] = f"{table}.{_dotted(assignment[1])}".lstrip(".")
    return found


def _dotted(key: str) -> str:
    return ".".join(part.strip(" \t\"'") for part in key.casefold().split("."))
