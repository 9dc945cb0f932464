"""Finding the tables in a `.m` or `.mat` file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from neuralpi._errors import InputError
from neuralpi._grids.case import Case, excerpt
from neuralpi._grids.matpower.interpreter import interpret
from neuralpi._grids.matpower.syntax import parse
from neuralpi._grids.matpower.tables import REQUIRED, case_from_tables
from neuralpi._grids.matpower.tokens import NotUnderstood
from neuralpi._text import read_text


def read_m(path: Path) -> Case:
    try:
        program = parse(read_text(path))
        workspace = interpret(program)
    except NotUnderstood as error:
        raise InputError(
            f"{path}, line {error.line}: {error}. A case file is never executed: correct the "
            "line, or load the case in MATPOWER and write plain tables with savecase."
        ) from None
    # Version 1 of the format returns each table on its own, and version 2 one structure.
    prefix = "" if len(program.outputs) > 1 else f"{(program.outputs or ['mpc'])[0]}."
    tables = _under(prefix, workspace.values)
    if missing := [name for name in REQUIRED if name not in tables]:
        raise InputError(
            f"{path}, line {program.last_line}: the file ends without {prefix}{missing[0]}. "
            "Check that it is a MATPOWER case, and not cut off."
        )
    return case_from_tables(path, tables, _under(prefix, workspace.lines))


def _under(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {
        name.removeprefix(prefix): value
        for name, value in values.items()
        if name.startswith(prefix)
    }


def read_mat(path: Path) -> Case:
    variables = _load_mat(path)
    structures = {
        name: {field: value.flat[0][field] for field in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    }
    cases = {
        name: fields
        for name, fields in {"": variables, **structures}.items()
        if all(table in fields for table in REQUIRED)
    }
    if "mpc" not in cases and len(cases) != 1:
        raise InputError(
            f"{path}: holds {len(cases)} cases with {', '.join(REQUIRED)}. "
            "Save one case, under the name mpc."
        )
    fields = cases.get("mpc") or next(iter(cases.values()))
    tables = {name: _plain(value) for name, value in fields.items() if not name.startswith("__")}
    return case_from_tables(path, tables, {})


def _load_mat(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return scipy.io.loadmat(file)
    except NotImplementedError:
        raise InputError(
            f"{path}: MAT files of version 7.3 are not read. Save it with save(..., '-v7')."
        ) from None
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise InputError(
            f"{path}: cannot be read as a MAT file ({excerpt(str(error), 80)}). "
            "Check that it is not cut off, or save it again."
        ) from None


def _plain(value: Any) -> Any:
    """A MAT value in the form that the interpreter gives: numbers, a text or a list."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind in "biuf":
        return value.astype(float)
    if value.dtype.kind == "U":
        return "".join(value.flat)
    return [_plain(item) for item in value.flat] if value.dtype == object else None
