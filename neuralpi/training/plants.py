"""Choosing the model that is trained against."""

from neuralpi.common.errors import InputError
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants import native_model
from neuralpi.training.user_plant import Plant, UserPlant


def model_of(study: Study, plant: Plant | PlantModel | None) -> PlantModel:
    native = native_model(study, study.conditions.model)
    if native and plant is not None:
        raise InputError(
            f'plant.kind: a "{study.plant.kind}" has a model of its own. '
            'To train on your Plant, set kind = "fmu" and name its FMU.'
        )
    if native:
        return native
    if isinstance(plant, PlantModel):
        return plant
    if plant is None and isinstance(study.plant, FmuPlant):
        raise InputError(
            "plant: training needs gradients, and so a model of the FMU. Call neuralpi_cli.run, "
            "which fits one to experiments, or pass a neuralpi.Plant to neuralpi.train."
        )
    if plant is None:
        raise InputError(
            f'plant.kind: training needs gradients, which a plant of kind "{study.plant.kind}" '
            'lacks. Set controller.kind = "linear" with kp and ki, or pass a neuralpi.Plant to '
            "neuralpi.train."
        )
    return UserPlant(plant, study.controller.sample_time, study)
