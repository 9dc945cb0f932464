"""Finding the tables in a `.m` or `.mat` file."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.common.text import read_text
from neuralpi.grids.case import Case, excerpt
from neuralpi.grids.matpower.interpreter import interpret
from neuralpi.grids.matpower.syntax import parse
from neuralpi.grids.matpower.tables import REQUIRED, case_from_tables
from neuralpi.grids.matpower.tokens import NotUnderstood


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
        name: value["fields"]
        for name, value in variables.items()
        if isinstance(value, dict) and "fields" in value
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
    tables = {
        name: np.array(value["numbers"])
        if isinstance(value, dict) and "numbers" in value
        else value
        for name, value in (cases.get("mpc") or next(iter(cases.values()))).items()
    }
    return case_from_tables(path, tables, {})


def _load_mat(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            command = [sys.executable, "-P", str(Path(__file__).with_name("mat_to_json.py"))]
            child = subprocess.run(command, stdin=file, capture_output=True, check=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    result = "it is damaged" if child.returncode else json.loads(child.stdout)
    if isinstance(result, str):
        raise InputError(
            f"{path}: cannot be read as a MAT file ({excerpt(result, 80)}). "
            "Check that it is not cut off, or save it again with save(..., '-v7')."
        )
    return result
