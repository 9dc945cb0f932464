"""Writing numbers and users' text as C."""

import math
import re
import unicodedata
from collections.abc import Iterable

_PLAIN = frozenset(range(32, 127)) - frozenset(b'"\\?*/')


def c_string(text: str) -> str:
    """A string literal in ASCII. It holds no `*` or `/`, so it is safe inside a comment too."""
    raw = text.encode(errors="replace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in raw) + '"'


def c_number(value: float) -> str:
    """The shortest literal that reads back as the same double."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    return repr(float(value))


def c_identifier(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")[:64]
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def c_table(element_type: str, name: str, items: Iterable[str], per_line: int = 8) -> str:
    """A constant array. An empty one gets a zero, since C has no empty arrays."""
    cells = list(items) or ["0"]
    rows = (", ".join(cells[k : k + per_line]) for k in range(0, len(cells), per_line))
    return f"static const {element_type} {name}[] = {{\n    " + ",\n    ".join(rows) + "\n};\n"
