"""From plain keys to a study, or to all of its faults in words."""

import copy
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from neuralpi.common.errors import suggestion
from neuralpi.study.consistency import Fault, inconsistencies
from neuralpi.study.fields import Section
from neuralpi.study.node_tables import TablesRead
from neuralpi.study.schema import Given, Study
from neuralpi.study.sections import every_key, table_types
from neuralpi.study.writing import toml_value

_Place = tuple[str | int, ...]

# Stand-ins for required keys that are faulty, so that the rest can still be checked together.
_STAND_INS: dict[_Place, Any] = {
    ("format",): 1,
    ("plant", "inertia"): 1,
    ("plant", "damping"): 1,
    ("plant", "lines"): [],
    ("plant", "preferred_speed"): 1,
    ("controller", "sample_time"): 1,
    ("controller", "setpoint"): 1,
}
_WANTED = {
    "greater_than": "a value above {gt:g}",
    "greater_than_equal": "a value of {ge:,} or more",
    "less_than": "a value below {lt:,}",
    "less_than_equal": "a value of {le:,} or less",
    "finite_number": "a finite number",
    "float_parsing": "a number such as 1.5",
    "float_type": "a number such as 1.5",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "string_too_short": "some text",
    "string_too_long": "at most {max_length} characters",
    "list_type": "a list in square brackets",
    "tuple_type": "a list in square brackets",
    "too_long": "at most {max_length} entries",
    "too_short": "at least {min_length} entries",
    "model_type": "a table of keys",
    "model_attributes_type": "a table of keys",
    "dict_type": "a table of keys",
    "literal_error": "{expected}",
}


def fold_keys(keys: Any, tables: Collection[type[Section]] = (Study,)) -> Any:
    """Spell each key as the schema does, whatever its case and the spaces around it."""
    if isinstance(keys, list) and tables:
        return [fold_keys(entry, tables) for entry in keys]
    if not isinstance(keys, dict) or not tables:
        return keys
    fields = {name: field for table in tables for name, field in table.model_fields.items()}
    folded: dict[str, Any] = {}
    for key, value in keys.items():
        name = str(key).strip().casefold()
        if name not in fields or (name != key and (name in keys or name in folded)):
            folded[key] = value
            continue
        declared = [table.model_fields[name] for table in tables if name in table.model_fields]
        folded[name] = fold_keys(value, [inner for one in declared for inner in table_types(one)])
    return folded


def check_keys(
    keys: dict[str, Any], folder: Path, unreadable: Collection[str] = ()
) -> tuple[Study | None, list[Fault]]:
    """`unreadable` names keys that are in the file, but were reported already."""
    study, errors = _validate(keys, folder)
    places = [_place(keys, error) for error in errors]
    faults = [
        (_dotted(place), text)
        for place, error in zip(places, errors, strict=True)
        for text in _explain(keys, place, error).split("\n")
    ]
    meant = " ".join(text for _, text in faults if text.startswith("unknown key"))
    faults = [
        (key, text)
        for key, text in faults
        if not text.startswith("missing")
        or not (key in unreadable or f"'{key.rpartition('.')[2]}'" in meant or f"'{key}'" in meant)
    ]
    if rest := study or _validate(_without(keys, places), folder)[0]:
        faulty = [key.rpartition(".")[2] for key in [*map(_dotted, places), *unreadable] if key]
        faults += [
            (key, text)
            for key, text in inconsistencies(rest)
            # What merely follows from leaving out a faulty key is no fault of its own.
            if not any(key.endswith(f".{name}") or f" {name}" in text for name in faulty)
        ]
    return study, list(dict.fromkeys(faults))


def _validate(keys: dict[str, Any], folder: Path) -> tuple[Study | None, list[ErrorDetails]]:
    tables = TablesRead()
    try:
        study = Study.model_validate(keys, context={"folder": folder, "tables": tables})
    except ValidationError as error:
        return None, error.errors()
    study._given = Given(tuple(tables.files))
    return study, []


def _without(keys: dict[str, Any], places: list[_Place]) -> dict[str, Any]:
    rest = copy.deepcopy(keys)
    for place in filter(None, places):
        place = place[: next((i for i, part in enumerate(place) if isinstance(part, int)), None)]
        table = rest
        for name in place[:-1]:
            table = table.get(str(name), {})
        table.pop(str(place[-1]), None)
        if place in _STAND_INS:
            table[str(place[-1])] = _STAND_INS[place]
    return rest


def _place(keys: Any, error: ErrorDetails) -> _Place:
    """The error's location, without the labels that pydantic adds for the members of a union."""
    place = []
    for position, part in enumerate(error["loc"], 1):
        entries = dict(enumerate(keys)) if isinstance(keys, list | tuple) else keys
        if isinstance(entries, dict) and part in entries:
            keys = entries[part]
        elif position < len(error["loc"]) or error["type"] != "missing":
            continue
        place.append(part)
    return (*place, "kind") if error["type"].startswith("union_tag") else tuple(place)


def _dotted(place: _Place) -> str:
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")


def _explain(keys: dict[str, Any], place: _Place, error: ErrorDetails) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown_key(keys, place)
    if kind == "value_error":
        return str(context["error"])
    if place == ("format",):
        problem = "missing" if kind == "missing" else f"{_shown(error['input'])} is not known here"
        return f"{problem}. Begin the study with format = 1; a later format needs a later neuralpi."
    if kind in ("missing", "union_tag_not_found"):
        return f"missing. Add it. {_meaning(keys, place)}".strip()
    if kind == "union_tag_invalid":
        return f"'{context['tag']}' is no known kind. Give one of {context['expected_tags']}."
    if kind in _WANTED:
        return f"{_shown(error['input'])} is not allowed. Give {_WANTED[kind].format(**context)}."
    return f"{_shown(error['input'])} is not allowed. {error['msg']}."


def _shown(value: Any) -> str:
    try:
        text = toml_value(value)
    except (TypeError, ValueError):
        text = str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _tables_at(keys: Any, place: _Place) -> list[type[Section]]:
    """The tables that the schema allows at a place, narrowed by the `kind` found there."""
    tables: list[type[Section]] = [Study]
    for part in place:
        keys = keys[part]
        if isinstance(part, str):
            fields = [table.model_fields[part] for table in tables if part in table.model_fields]
            tables = [inner for field in fields for inner in table_types(field)]
    kind = keys.get("kind") if isinstance(keys, dict) else None
    return [table for table in tables if kind in _kinds(table)] or tables


def _kinds(table: type[Section]) -> tuple[str, ...]:
    field = table.model_fields.get("kind")
    return get_args(field.annotation) if field else ()


def _meaning(keys: dict[str, Any], place: _Place) -> str:
    tables = _tables_at(keys, place[:-1])
    if place[-1] == "kind":
        return "The kinds are " + ", ".join(kind for t in tables for kind in _kinds(t)) + "."
    fields = (table.model_fields.get(str(place[-1])) for table in tables)
    return " ".join(next((f.description for f in fields if f and f.description), "").split())


def _unknown_key(keys: dict[str, Any], place: _Place) -> str:
    name = str(place[-1])
    known = [key for table in _tables_at(keys, place[:-1]) for key in table.model_fields]
    if name.strip().casefold() in known:
        return "is given twice, in two spellings. Keep one."
    return "unknown key." + next(filter(None, _hints(name, known, _dotted(place))))


def _hints(name: str, known: list[str], dotted: str) -> Iterator[str]:
    elsewhere = [key for key in every_key(Study) if key.endswith(f".{name}") and key != dotted]
    elsewhere.sort(key=lambda key: ("events." in key, key.count(".")))
    yield f" Did you mean '{elsewhere[0]}'?" if elsewhere else suggestion(name, known)
    yield f" Remove it, or use one of: {', '.join(dict.fromkeys(known))}."
