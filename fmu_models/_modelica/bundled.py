"""What both compilers share: the libraries that any model can use, and the name of its FMU."""

from pathlib import Path

from fmu_models.shell.c_text import c_identifier

LIBRARIES = {
    "NeuralPI": Path(__file__).parents[1] / "library" / "NeuralPI.mo",
    "Modelica": Path(__file__).with_name("standard_names.mo"),
}


def file_name(model: str) -> str:
    return f"{c_identifier(model.rpartition('.')[2])[:100]}.fmu"
