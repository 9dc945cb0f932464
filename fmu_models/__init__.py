"""Plant FMUs, built from Modelica. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from fmu_models._build import build_fmu
    from fmu_models.plants import build_plant

__all__ = ["build_fmu", "build_plant"]

__getattr__ = lazy_names(
    __name__, {"build_fmu": "fmu_models._build", "build_plant": "fmu_models.plants"}
)
