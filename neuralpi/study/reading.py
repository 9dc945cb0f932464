"""From a file, a built-in name or a mapping to a checked study."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.files import PathLike
from neuralpi.common.text import read_text
from neuralpi.study.checking import check_keys, fold_keys
from neuralpi.study.schema import Given, Study, given
from neuralpi.study.sections import every_key
from neuralpi.study.sources import NAMED_ENTRIES, value_at, with_sources
from neuralpi.study.toml_text import TomlText, parse_toml
from neuralpi.study.writing import is_sealed

BUILTIN_FOLDER = Path(__file__).with_name("builtin")
MAX_STUDY_BYTES = 20 * 2**20
StudyLike = Study | PathLike | Mapping[str, Any]


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def load_study(source: StudyLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study.

    Args:
        source: a TOML file, the name of a built-in study, a mapping of keys, or a `Study`.
        overrides: new values by dotted key, such as `training.episodes`. None removes a key.

    Raises:
        InputError: with every fault, one to a line.
    """
    path, text, is_stored = None, TomlText(), False
    if isinstance(source, Study):
        text.keys = source.model_dump(exclude_none=True)
    elif isinstance(source, Mapping):
        text.keys = copy.deepcopy(dict(source))
    else:
        path = _study_file(source)
        content = read_text(path, MAX_STUDY_BYTES)
        text, is_stored = parse_toml(content), is_sealed(content)
    faults = [
        (line, f"{path}:{line}: {key + ': ' * bool(key)}{why}") for line, key, why in text.slips
    ]
    if text.keys is not None:
        folder = path.parent if path else Path()
        keys = ({"name": path.stem[:200]} if path else {}) | fold_keys(text.keys)
        before = {key: copy.deepcopy(value_at(keys, key)) for key in overrides or {}}
        for key, value in (overrides or {}).items():
            _override(keys, key, _from_working_folder(value, folder))
        study, found = check_keys(keys, folder, [key for _, key, _ in text.slips])
        for key, why in found:
            changed = next((k for k in overrides or {} if f"{k}.".startswith(f"{key}.")), None)
            line = None if changed else text.line_of(key)
            where = "" if changed or not path else f"{source}:{line}: " if line else f"{source}: "
            faults.append((line or 0, f"{where}{key + ': ' * bool(key)}{why}"))
        if study and not faults:
            # A run's own study.toml tells of its sources itself.
            is_users = path and not is_stored and path.parent != BUILTIN_FOLDER
            files = [*([path] if path and is_users else []), *given(study).files]
            earlier = given(source) if isinstance(source, Study) else Given()
            paths = (*earlier.files, *([path.absolute()] if path else []), *given(study).files)
            study = with_sources(study, files, before)
            study._given = Given(paths, tuple(dict.fromkeys([*earlier.keys, *before])))
            return study
    raise InputError("\n".join(message for _, message in sorted(faults, key=lambda f: f[0])))


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts as overrides. A value is TOML, or else text; an empty one removes."""
    overrides = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE, as in training.episodes=100.")
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = value or None
    return overrides


def _study_file(source: PathLike) -> Path:
    path, names = Path(source), builtin_names()
    if path.is_file():
        return path
    if str(source) in names:
        return BUILTIN_FOLDER / f"{source}.toml"
    if (path / "study.toml").is_file():
        return path / "study.toml"
    beside = [str(file) for file in path.parent.glob("*.toml")]
    raise InputError(
        f"{source}: no such study file. Give a TOML file or a built-in study "
        f"({', '.join(names)}).{suggestion(str(source), names + beside)}"
    )


def _from_working_folder(value: Any, study_folder: Path) -> Any:
    """An override is typed where the user stands, so a file there is found too."""
    try:
        if isinstance(value, str | Path) and Path(value).suffix and Path(value).is_file():
            return value if (study_folder / value).is_file() else str(Path(value).absolute())
    except OSError:
        pass  # too long to be a path
    return value


def _override_entry(keys: dict[str, Any], table: str, key: str, value: Any) -> None:
    """`NAME` is a whole entry of the table, and `NAME.max` one of its keys. A new name adds one."""
    entries = keys.get(table, [])
    if not isinstance(entries, list) or not all(isinstance(one, dict) for one in entries):
        return  # which the schema refuses
    name, _, last = key.rpartition(".")
    names, (needs, example) = [str(one.get("name")) for one in entries], NAMED_ENTRIES[table]
    if key in names or not name or isinstance(value, Mapping):
        name, last = key, ""
    if name not in names and (value is None or not (last or isinstance(value, Mapping))):
        raise InputError(
            f"{table}.{key}: the study has no {table[:-1]} '{name}'. To add one, give its "
            f"{needs}.{suggestion(name, names)}"
        )
    place = names.index(name) if name in names else len(names)
    entry = entries[place] if name in names else {"name": name}
    if last:
        entry = {k: x for k, x in (entry | {last: value}).items() if x is not None}
    elif value is not None and not isinstance(value, Mapping):
        raise InputError(f"{table}.{key}: is a table. Set a key of it, such as {key}.{example}.")
    else:
        entry = None if value is None else {"name": name, **value}
    keys[table] = [*entries[:place], *([entry] if entry else []), *entries[place + 1 :]]


def _override(keys: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    if tables and tables[0] in NAMED_ENTRIES:
        _override_entry(keys, tables[0], key.partition(".")[2], value)
        return
    for name in tables:
        keys = keys.setdefault(name, {})
        if not isinstance(keys, dict):
            raise InputError(f"{key}: '{name}' is not a table. Set the whole of '{name}'.")
    if value is None and (last in keys or key in every_key(Study)):
        keys.pop(last, None)
    else:
        keys[last] = value
