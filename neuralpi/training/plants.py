"""Choosing the model that is trained against."""

from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants import native_model
from neuralpi.training.user_plant import Plant, UserPlant


def model_of(study: Study, plant: Plant | None) -> PlantModel:
    native = native_model(study)
    if native and plant is not None:
        raise InputError(
            f'plant.kind: a "{study.plant.kind}" has a model of its own. '
            'To train on your Plant, set kind = "fmu" and name its FMU.'
        )
    if native:
        return native
    if plant is None:
        raise InputError(
            f'plant.kind: training needs gradients, which a plant of kind "{study.plant.kind}" '
            'lacks. Set controller.kind = "linear" with kp and ki, or pass a neuralpi.Plant to '
            "neuralpi.train."
        )
    return UserPlant(plant, study.controller.sample_time)
