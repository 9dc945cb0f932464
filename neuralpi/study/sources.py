"""Keeping track of the files that a study is read from, and of the keys that were overridden."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from neuralpi.common.files import file_sha256
from neuralpi.study.identity import files_by_key
from neuralpi.study.origin import Override, SourceFile
from neuralpi.study.schema import Study
from neuralpi.study.writing import toml_value

_LONGEST_VALUE = 100

NAMED_ENTRIES = {"requirements": ("signal, metric and limit", "max"), "baselines": ("kind", "kp")}
"""The lists whose entries a dotted key can name, with what a new one needs and one of its keys."""


def source_file(path: Path) -> SourceFile:
    return SourceFile(name=path.name.encode(errors="replace").decode(), sha256=file_sha256(path))


def with_sources(study: Study, files: Sequence[Path], before: Mapping[str, Any]) -> Study:
    """The study with these files in its origin, and the values that keys had `before`."""
    read = [source_file(file) for file in dict.fromkeys(files)]
    names = {file.name for file in read}
    kept = [file for file in study.origin.files if file.name not in names]
    first = {key: _in_short(value) for key, value in before.items()}
    for one in study.origin.overrides:
        # One that was edited since then is no longer an override.
        if one.key in first or one.after == _in_short(value_at(study, one.key)):
            first[one.key] = one.before
    changes = [
        Override(key=key, before=text, after=after)
        for key, text in first.items()
        if (after := _in_short(value_at(study, key))).removesuffix(".0") != text.removesuffix(".0")
    ]
    origin = study.origin.model_copy(update={"files": kept + read, "overrides": changes})
    return study.model_copy(update={"origin": origin})


def value_at(table: Any, key: str) -> Any:
    """The value of a dotted key in a study or in its plain keys; None if it is left out."""
    first, dot, _ = key.partition(".")
    if dot and first in NAMED_ENTRIES and isinstance(each := value_at(table, first), list):
        named = {f"{first}.{value_at(one, 'name')}": one for one in each}
        name, _, last = key.rpartition(".")
        return named[key] if key in named else value_at(named.get(name), last)
    for name in key.split("."):
        table = table.get(name) if isinstance(table, Mapping) else getattr(table, name, None)
    return table


def _in_short(value: Any) -> str:
    names = {file: file.name for file in files_by_key(value).values()}
    try:
        text = "" if value is None else toml_value(value, names)
    except (TypeError, ValueError):
        text = " ".join(str(value).split())
    text = text.encode(errors="replace").decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."
