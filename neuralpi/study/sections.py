"""Walking over the tables and keys of a study."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic.fields import FieldInfo

from neuralpi.study.fields import PerNodeMark, Section


def walk(section: Section, prefix: str = "") -> Iterator[tuple[str, Any, FieldInfo]]:
    """Every key that is not itself a table: its dotted name, its value and its declaration."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from walk(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value, field


def per_node_lists(section: Section) -> Iterator[tuple[str, list[Any]]]:
    for key, value, field in walk(section):
        if isinstance(value, list) and PerNodeMark in [*field.metadata, *parts(field.annotation)]:
            yield key, value


def parts(annotation: Any) -> Iterator[Any]:
    """A type and everything inside it: the members of a union, the items of a list, marks."""
    yield annotation
    for inner in get_args(annotation):
        yield from parts(inner)


def table_types(field: FieldInfo) -> list[type[Section]]:
    """The tables that a key may hold."""
    return [
        part
        for part in parts(field.annotation)
        if isinstance(part, type) and not get_args(part) and issubclass(part, Section)
    ]


def every_key(table: type[Section], prefix: str = "") -> list[str]:
    """The dotted name of each key and table that the schema knows."""
    keys = []
    for name, field in table.model_fields.items():
        keys.append(prefix + name)
        for inner in table_types(field):
            keys += every_key(inner, f"{prefix}{name}.")
    return list(dict.fromkeys(keys))
