"""A study's plant as a model of the Modelica library, and its FMU."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fmu_models._build import build_fmu, is_built_from
from fmu_models._marks import description_holds
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.study.detail import Detail
from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.schema import NativePlant, Study, native_plant, per_node

LIBRARY = Path(__file__).with_name("library") / "NeuralPI.mo"


def build_plant(
    study: Study, out: PathLike, *, fmi: int = 2, platforms: Sequence[str] | None = None
) -> Path:
    """Build the FMU of a study's grid or platoon: the detailed one if `validation.model` says so.

    Left alone, it starts from the study's nominal state.

    Args:
        study: a study whose `[plant]` is a grid or a platoon.
        out: the FMU to write.
        fmi: the FMI version, 2 or 3.
        platforms: a list among "linux64", "win64" and "darwin64". None means this machine.
    """
    model, parameters = plant_model(study)
    return build_fmu(LIBRARY, model, out, fmi=fmi, platforms=platforms, parameters=parameters)


def is_plant_of(study: Study, fmu: PathLike) -> bool:
    """Whether `build_plant` made this file for the study's plant. Nothing is compiled."""
    return native_plant(study) is not None and is_built_from(fmu, LIBRARY, *plant_model(study))


def is_library_plant(fmu: Path) -> bool:
    """Whether `build_plant` made this file, for whichever study."""
    return description_holds(fmu, 'name="model" value="NeuralPI.')


def plant_model(study: Study) -> tuple[str, dict[str, Any]]:
    """The name of the library's model, and the values of its parameters."""
    plant = native_plant(study)
    if plant is None:
        raise InputError(
            f"plant.kind: a plant of the kind '{study.plant.kind}' has no Modelica model. "
            "Only a grid or a platoon can be built."
        )
    detail = study.validation.detail if study.validation.model == "detailed" else None
    prefix = "NeuralPI.Detailed" if detail else "NeuralPI."
    if isinstance(plant, GridPlant):
        return f"{prefix}Grid", _grid(plant, detail)
    return f"{prefix}Platoon", _platoon(plant, detail)


def _node_values(plant: NativePlant, *config: str) -> dict[str, Any]:
    values = {key: per_node(getattr(plant, key), plant.nodes, f"plant.{key}") for key in config}
    return {"n": plant.nodes, **values}


def _grid(plant: GridPlant, detail: Detail | None) -> dict[str, Any]:
    values = _node_values(plant, "inertia", "damping", "angle", "actuator_lag")
    values |= {
        "m": len(plant.lines),
        "lines": [line[:2] for line in plant.lines],
        "b": [line[2] for line in plant.lines],
        "frequency": plant.frequency,
        "y_start": [plant.frequency] * plant.nodes,
    }
    if detail is None:
        return values
    # The reduced model has no ratings, so they are inferred from the inertia.
    rating = values["inertia"] * plant.frequency / (2 * detail.inertia_constant)
    return values | {
        "actuator_lag": np.maximum(values["actuator_lag"], detail.actuator_lag),
        "governor_gain": rating / (detail.droop * plant.frequency),
        "governor_lag": detail.governor_lag,
        "turbine_lag": detail.turbine_lag,
        "turbine_fast_share": detail.turbine_fast_share,
    }


def _platoon(plant: PlatoonPlant, detail: Detail | None) -> dict[str, Any]:
    values = _node_values(plant, "kappa", "rho", "preferred_speed", "actuator_lag")
    values |= {"gap": plant.gap, "y_start": values["preferred_speed"]}
    return values | ({"engine_lag": detail.engine_lag, "drag": detail.drag} if detail else {})
