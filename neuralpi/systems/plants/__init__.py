"""The native plants, one file of equations each, and which of them a study asks for."""

from collections.abc import Callable
from typing import Any

from neuralpi.common.graphs import Graph
from neuralpi.study.schema import Study, validated_form
from neuralpi.systems.offers import Lines
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants.detailed_grid import DetailedGrid
from neuralpi.systems.plants.detailed_platoon import DetailedPlatoon
from neuralpi.systems.plants.grid import Grid
from neuralpi.systems.plants.platoon import Platoon
from neuralpi.systems.system import Port

_NOMINAL: dict[str, Callable[[Any, float], PlantModel]] = {"grid": Grid, "platoon": Platoon}
_DETAILED: dict[str, Callable[[Any, float, Any], PlantModel]] = {
    "grid": DetailedGrid,
    "platoon": DetailedPlatoon,
}


def native_model(study: Study, model: str = "nominal") -> PlantModel | None:
    """The study's plant, "nominal" or "detailed"; None where its equations are not known."""
    plant, sample_time = study.plant, study.controller.sample_time
    if plant.kind not in _NOMINAL:
        return None
    if model == "detailed":
        return _DETAILED[plant.kind](plant, sample_time, study.validation.detail)
    return _NOMINAL[plant.kind](plant, sample_time)


def validated_model(study: Study) -> PlantModel | None:
    """The one whose Modelica twin a validation builds."""
    return native_model(study, validated_form(study))


def gaps_of(study: Study) -> Port | None:
    """The gaps that a controller can measure, if the study's own plant has any."""
    model = native_model(study)
    return model.outputs.get("eta") if model else None


def lines_of(study: Study) -> Graph | None:
    """The lines that can trip, if the study's own plant is joined by any."""
    model = native_model(study)
    return model.graph if model and isinstance(model, Lines) else None
