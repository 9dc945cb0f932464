"""The study's reference tables and JSON Schema, both made from the schema: `make docs`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from neuralpi.common.files import write_whole
from neuralpi.study.fields import Section
from neuralpi.study.schema import Study
from neuralpi.study.sections import parts, table_types
from neuralpi.study.writing import toml_value

_MARK = "<!-- `make docs` writes the rest of this page from the schema. -->\n"


def json_schema() -> str:
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(draft | Study.model_json_schema(), indent=1, ensure_ascii=False) + "\n"


def with_reference(page: str) -> str:
    """The page, with everything after its mark written anew."""
    return page.partition(_MARK)[0] + _MARK + "\n".join(_table(Study, "", {})) + "\n"


def _table(table: type[Section], name: str, shown: dict[type[Section], str]) -> Iterator[str]:
    kind = table.model_fields.get("kind")
    kinds = _choices(kind) if kind else []
    shown[table] = title = f"`[{name}]`" + (f" with `kind = {kinds[0]}`" if len(kinds) == 1 else "")
    yield from ("", f"## {title if name else 'Top level'}", "", _one_line(table.__doc__), "")
    yield from ("| key | default | meaning |", "|---|---|---|")
    inner = []
    base = next((kin for kin in table.__bases__ if kin in shown), None)
    for key, field in table.model_fields.items():
        if base and key not in table.__annotations__:  # listed with the table that it extends
            continue
        tables = [(found, f"{name}.{key}".lstrip(".")) for found in table_types(field)]
        inner += tables
        if field.description or not tables:
            choices = ", ".join(f"`{choice}`" for choice in _choices(field))
            meaning = _one_line(field.description) + (f" Takes {choices}." if choices else "")
            yield f"| `{key}` | {_default(field)} | {meaning} |"
    for found, place in inner:
        if found not in shown:
            yield from _table(found, place, shown)


def _choices(field: FieldInfo) -> list[str]:
    literals = [part for part in parts(field.annotation) if get_origin(part) is Literal]
    return [toml_value(choice) for literal in literals for choice in get_args(literal)]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    return "" if default is None or isinstance(default, Section) else f"`{toml_value(default)}`"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|").replace("*", "\\*")


if __name__ == "__main__":
    docs = Path(sys.argv[1])
    write_whole(docs / "study.schema.json", json_schema())
    write_whole(docs / "study.md", with_reference((docs / "study.md").read_text("utf-8")))
