"""A controller as ONNX, as an FMU, per node, or with its plant as an SSP system."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from export._export import export_controller

__all__ = ["export_controller"]

__getattr__ = lazy_names(__name__, {"export_controller": "export._export"})
