"""The libraries that any model can use without a copy of them."""

from pathlib import Path

LIBRARIES = {
    "NeuralPI": Path(__file__).parents[1] / "library" / "NeuralPI.mo",
    "Modelica": Path(__file__).with_name("standard_names.mo"),
}
