"""From a file, a built-in name or a mapping to a checked study."""

import copy
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from neuralpi._errors import InputError, suggestion
from neuralpi._files import PathLike
from neuralpi._study.consistency import inconsistencies
from neuralpi._study.schema import Study
from neuralpi._text import read_text

BUILTIN_FOLDER = Path(__file__).with_name("builtin")
StudyLike = Study | PathLike | Mapping[str, Any]


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def load_study(source: StudyLike, overrides: Mapping[str, Any] | None = None) -> Study:
    folder = Path()
    if isinstance(source, Study):
        keys = source.model_dump(exclude_none=True)
    elif isinstance(source, Mapping):
        keys = copy.deepcopy(dict(source))
    else:
        path = Path(source)
        if not path.is_file() and str(source) in builtin_names():
            path = BUILTIN_FOLDER / f"{source}.toml"
        keys, folder = {"name": path.stem} | tomllib.loads(read_text(path)), path.parent
    for key, value in (overrides or {}).items():
        *tables, last = key.split(".")
        table = keys
        for name in tables:
            table = table.setdefault(name, {})
        table[last] = value
    try:
        study = Study.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        raise InputError(str(error)) from None
    if faults := list(inconsistencies(study)):
        raise InputError("\n".join(f"{key}: {text}" for key, text in faults))
    return study
