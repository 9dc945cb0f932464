"""The public API describes each of its parameters."""

import importlib
import inspect
import re

import pytest

PUBLIC = [
    (package, name)
    for package in ("neuralpi", "fmu_models", "export", "cosim", "neuralpi_cli")
    for name in importlib.import_module(package).__all__
    if name != "__version__"
]


@pytest.mark.parametrize(("package", "name"), PUBLIC)
def test_a_docstring_lists_the_parameters_in_their_order(package, name):
    public = getattr(importlib.import_module(package), name)
    assert public.__doc__
    if inspect.isfunction(public) or name == "Plant":
        arguments = inspect.getdoc(public).partition("\nArgs:\n")[2].partition("\n\n")[0]
        listed = re.findall(r"^    (\w+): ", arguments, re.MULTILINE)
        assert listed == list(inspect.signature(public).parameters)
