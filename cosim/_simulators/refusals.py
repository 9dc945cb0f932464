"""What a study may ask of a plant that a simulator cannot do. None of it is ignored."""

from collections.abc import Collection

from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study


def table_name(study: Study) -> str:
    """The table in which the study names its simulator."""
    return "plant" if study.validation.plant is None else "validation.plant"


def refuse_unsupported(study: Study, simulator: str, supported: Collection[str] = ()) -> None:
    """Raise for each key that is set and needs the plant's help, unless it is `supported`."""
    stress = study.validation.stress
    asked = {
        "validation.stress.parameter_spread": (stress.parameter_spread, "Set it to 0."),
        "validation.stress.line_outages": (stress.line_outages, "Set it to 0."),
        "validation.model": (study.validation.model != "nominal", 'Set it to "nominal".'),
        "scenarios.initial_output": (study.scenarios.initial_output, "Remove it."),
    }
    faults = [
        f"{key}: cannot be applied to a plant in {simulator}. {remedy}"
        for key, (is_set, remedy) in asked.items()
        if is_set and key not in supported
    ]
    if faults:
        raise InputError("\n".join(faults))
