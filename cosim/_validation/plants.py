"""The plant that a study is validated against: ours, a user's FMU, or a simulator."""

from dataclasses import dataclass, replace
from pathlib import Path

from cosim._plant import PlantSource
from cosim._validation.refusals import refuse_untestable
from neuralpi.common.errors import InputError
from neuralpi.common.progress import Progress
from neuralpi.runs.folder import PLANT_FMU
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.schema import NativePlant, Study, validated_form

_ONLY_FOR_TRAINING = (
    "conditions.model says only which equations to train on. This plant has its own."
)


@dataclass(frozen=True, eq=False)
class ChosenPlant:
    source: PlantSource
    file: Path | None
    is_ours: bool
    nominal: bool
    """Whether it has exactly the equations and parameters of one of the native models."""


def choose_plant(
    study: Study, given: Path | None, built: list[Path], stage: Path, progress: Progress
) -> ChosenPlant:
    """`built` are FMUs from earlier, one of which may save building ours in `stage`."""
    from cosim._fmu import fmu_source
    from fmu_models.plants import is_plant_of
    from fmu_models.study_models import as_fmu

    config, stress = study.validation.plant or study.plant, study.validation.stress
    source: PlantSource
    if file := given or (as_fmu(config, progress).file if isinstance(config, FmuPlant) else None):
        source = fmu_source(study, given)
        _refuse_idle_detail(study, file)
    elif isinstance(config, NativePlant):
        file = _our_plant(study, built, stage, progress)
        source = fmu_source(study, file)
    else:
        from cosim._simulators import simulator_source

        assert not isinstance(config, FmuPlant)
        source = simulator_source(study, config)
        file = next(iter(source.files.values()), None)
    refuse_untestable(study, source.info)
    is_ours = not given and isinstance(config, NativePlant)
    source.info = replace(source.info, model=source.info.model or _model(study, file, bool(given)))
    if (
        study.conditions.model != "nominal"
        and not is_ours
        and not (given and is_plant_of(study, given))
    ):
        source.info = replace(source.info, notes=(*source.info.notes, _ONLY_FOR_TRAINING))
    altered = stress.parameter_spread or stress.line_outages
    return ChosenPlant(source, file, is_ours, nominal=is_ours and not altered)


def _our_plant(study: Study, built: list[Path], stage: Path, progress: Progress) -> Path:
    from fmu_models.plants import build_plant, is_plant_of

    for file in built:
        if file.is_file() and is_plant_of(study, file):
            return file
    progress("Building the plant")
    return build_plant(study, stage / PLANT_FMU)


def _model(study: Study, file: Path | None, is_given: bool) -> str:
    config = study.validation.plant or study.plant
    if isinstance(config, ModelicaPlant) and not is_given:
        return f"The Modelica model {config.model} of {config.file.name}"
    if isinstance(config, NativePlant) and not is_given:
        name = validated_form(study)
        is_trained_on = name == study.conditions.model
        physics = "the equations of training" if is_trained_on else "more physics than training"
        return f"The {name} Modelica model of the {config.kind}, which has {physics}"
    assert file
    return f"The FMU {file.name}"


def _refuse_idle_detail(study: Study, file: Path) -> None:
    from fmu_models.plants import is_plant_of

    if study.validation.model != "nominal" and not is_plant_of(study, file):
        raise InputError(
            f"validation.model: chooses among our own plants, and cannot change {file.name}. "
            'Set it to "nominal".'
        )
