"""What a study may ask of a plant that a simulator cannot do. None of it is ignored."""

from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study


def table_name(study: Study) -> str:
    """The table in which the study names its simulator."""
    return "plant" if study.validation.plant is None else "validation.plant"


def refuse_detail(study: Study, simulator: str) -> None:
    if study.validation.model != "nominal":
        raise InputError(
            f'validation.model: cannot be applied to a plant in {simulator}. Set it to "nominal".'
        )
