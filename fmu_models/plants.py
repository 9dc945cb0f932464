"""A study's plant as a model of the Modelica library, and its FMU."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fmu_models._build import build_fmu, is_built_from
from fmu_models._marks import description_holds
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.offers import ModelicaTwin
from neuralpi.systems.plants import validated_model
from neuralpi.systems.system import defaults

LIBRARY = Path(__file__).with_name("library") / "NeuralPI.mo"


def build_plant(
    study: Study, out: PathLike, *, fmi: int = 2, platforms: Sequence[str] | None = None
) -> Path:
    """Build the FMU of a study's grid or platoon: the detailed one if the study asks for it.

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
    model = validated_model(study)
    if not (model and isinstance(model, ModelicaTwin)):
        raise InputError(
            f"plant.kind: a plant of the kind '{study.plant.kind}' has no Modelica model. "
            "Only a grid or a platoon can be built."
        )
    values = {
        name: float(value[0]) if model.inputs[name].nodes is None else value
        for name, value in defaults(model.inputs).items()
        if name not in ("u", "d")
    }
    return f"NeuralPI.{type(model).__name__}", model.constants | values
