"""Hashes of what a study means. Comments, spelling, paths and `[origin]` do not count.

A key that a later release adds changes no hash while it has its default.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from neuralpi.common.files import file_sha256
from neuralpi.study.fields import Section
from neuralpi.study.origin import Origin


class Key(NamedTuple):
    digest: str
    is_default: bool


def study_sha256(study: Section) -> str:
    return _sha256({name: key.digest for name, key in keys_of(study).items() if not key.is_default})


def keys_of(study: Section) -> dict[str, Key]:
    """Every dotted key. A file counts by its content."""
    return {name: Key(_sha256(value)[:16], default) for name, value, default in _keys(study, "")}


def changed_keys(recorded: Mapping[str, str], keys: Mapping[str, Key]) -> list[str]:
    """The keys whose digest is not the recorded one; those with no record must be at default."""
    return [
        name
        for name, key in keys.items()
        if (recorded[name] != key.digest if name in recorded else not key.is_default)
    ]


def digests(keys: Mapping[str, Key]) -> dict[str, str]:
    return {name: key.digest for name, key in keys.items()}


def differences(first: Section, second: Section) -> list[str]:
    return changed_keys(digests(keys_of(first)), keys_of(second))


def files_by_key(value: Any, key: str = "") -> dict[str, Path]:
    """The files that a study, or one of its values, names."""
    if isinstance(value, Path):
        return {key: value}
    inner = []
    if isinstance(value, Section | dict):
        inner = [(f"{key}.{name}".lstrip("."), entry) for name, entry in dict(value).items()]
    elif isinstance(value, list | tuple):
        inner = [(f"{key}[{n}]", one) for n, one in enumerate(value, 1) if type(one) is not float]
    return {at: file for name, entry in inner for at, file in files_by_key(entry, name).items()}


def _keys(section: Section, prefix: str) -> Iterator[tuple[str, Any, bool]]:
    for name, field in type(section).model_fields.items():
        value, default = getattr(section, name), field.get_default(call_default_factory=True)
        if isinstance(value, Origin):
            continue
        if isinstance(value, Section):
            yield prefix + name, "a table", isinstance(default, Section)
            yield from _keys(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value, not field.is_required() and value == default


def _sha256(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, float):  # a default of 1 comes back from `study.toml` as 1.0
        return int(value) if value.is_integer() else value
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Section):
        return {name: _plain(entry) for name, entry, default in _keys(value, "") if not default}
    if isinstance(value, Mapping):  # in order, since a later pattern overrides an earlier one
        return [[name, _plain(entry)] for name, entry in value.items()]
    if isinstance(value, Path):
        return content_sha256(value)
    return value


def content_sha256(path: Path) -> str:
    """Of a file, or of the names and bytes of the files in a folder."""
    if not path.is_dir():
        return file_sha256(path)
    files = sorted(file for file in path.rglob("*") if file.is_file())
    return _sha256({file.relative_to(path).as_posix(): file_sha256(file) for file in files})
