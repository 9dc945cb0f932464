"""A study as TOML, with every default written out and explained."""

import hashlib
import json
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from neuralpi.study.fields import Section
from neuralpi.study.sections import table_types

_WIDTH = 100
SEAL = "# neuralpi wrote this file, and replaces it only while the rest has the checksum "


def study_toml(study: Section, file_names: Mapping[Path, str] | None = None) -> str:
    """`file_names` says how to write the files that the study names; others stay absolute."""
    return "\n".join(_table_lines(study, "", file_names or {})).lstrip() + "\n"


def sealed(text: str) -> str:
    """The text under a first line that shows whether anybody has edited it."""
    return f"{SEAL}{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:16]}\n{text}"


def is_sealed(text: str) -> bool:
    text = text.replace("\r\n", "\n")
    return text == sealed(text.partition("\n")[2])


def _table_lines(section: Section, prefix: str, files: Mapping[Path, str]) -> Iterator[str]:
    inner = []
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            inner.append((f"{prefix}{name}", value))
        elif value is not None:
            yield from _comment(field.description)
            yield f"{name} = {_wrapped(value, files)}"
        elif not table_types(field):
            yield from _comment(field.description)
            yield f"# {name} ="
    for name, table in inner:
        yield from ("", *_comment(type(table).__doc__), f"[{name}]")
        yield from _table_lines(table, f"{name}.", files)


def _comment(text: str | None) -> list[str]:
    words = " ".join((text or "").split())
    return textwrap.wrap(words, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _wrapped(value: Any, files: Mapping[Path, str]) -> str:
    text = toml_value(value, files)
    if len(text) < _WIDTH - 20 or not isinstance(value, list | tuple):
        return text
    rows = [""]
    for entry in value:
        item = f" {toml_value(entry, files)},"
        if rows[-1] and len(rows[-1]) + len(item) > _WIDTH - 3:
            rows.append("")
        rows[-1] += item
    return "[\n" + "".join(f"   {row}\n" for row in rows) + "]"


def toml_value(value: Any, files: Mapping[Path, str] | None = None) -> str:
    """One value on one line. A TOML library takes minutes over the lines of a large grid."""
    if isinstance(value, Path):
        value = (files or {}).get(value, value.as_posix())
    if isinstance(value, Section):
        value = {name: entry for name, entry in value if entry is not None}
    if isinstance(value, Mapping):
        pairs = (f"{toml_value(key)} = {toml_value(entry, files)}" for key, entry in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(toml_value(entry, files) for entry in value) + "]"
    # JSON writes numbers, booleans and strings as TOML does, except that TOML escapes DEL too.
    return json.dumps(value, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")
