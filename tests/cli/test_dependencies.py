"""What the source imports is declared."""

import ast
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
COMES_WITH = {
    "antlr4": "antlr4-python3-runtime",
    "distributed": "dask",
    "google": "protobuf",
    "pydantic_core": "pydantic",
}


def imported(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_every_imported_package_is_a_dependency_or_an_extra():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    project, own = settings["project"], settings["tool"]["mypy"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    declared = {
        canonicalize_name(Requirement(text).name)
        for group in (project["dependencies"], *extras)
        for text in group
    }
    files = [file for package in own["packages"] for file in (ROOT / package).rglob("*.py")]
    modules = {COMES_WITH.get(name, name) for file in files for name in imported(file)}
    modules -= {*sys.stdlib_module_names, *own["packages"], *own["modules"]}
    assert "numpy" in modules and set(map(canonicalize_name, modules)) <= declared
