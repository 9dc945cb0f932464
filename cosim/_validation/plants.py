"""The plant that a study is validated against: ours, a user's FMU, or a simulator."""

from dataclasses import dataclass
from pathlib import Path

from cosim._plant import PlantInfo, PlantSource
from neuralpi.common.errors import InputError
from neuralpi.common.progress import Progress
from neuralpi.runs.folder import PLANT_FMU
from neuralpi.study.consistency import size_faults
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import NativePlant, Study


@dataclass(frozen=True, eq=False)
class ChosenPlant:
    source: PlantSource
    file: Path | None
    is_ours: bool
    nominal: bool
    """Whether it has exactly the equations and parameters of the native model."""


def choose_plant(
    study: Study, given: Path | None, built: list[Path], stage: Path, progress: Progress
) -> ChosenPlant:
    """`built` are FMUs from earlier, one of which may save building ours in `stage`."""
    from cosim._fmu import fmu_source

    config, stress = study.validation.plant or study.plant, study.validation.stress
    source: PlantSource
    if file := given or (config.file if isinstance(config, FmuPlant) else None):
        source = fmu_source(study, file)
    elif isinstance(config, NativePlant):
        file = _our_plant(study, built, stage, progress)
        source = fmu_source(study, file)
    else:
        from cosim._simulators import simulator_source

        assert not isinstance(config, FmuPlant)
        source = simulator_source(study, config)
        file = next(iter(source.files.values()), None)
    _refuse_misfit(study, source.info)
    is_ours = not given and isinstance(config, NativePlant)
    altered = study.validation.model != "nominal" or stress.parameter_spread or stress.line_outages
    return ChosenPlant(source, file, is_ours, nominal=is_ours and not altered)


def _our_plant(study: Study, built: list[Path], stage: Path, progress: Progress) -> Path:
    from fmu_models.plants import build_plant, is_plant_of

    for file in built:
        if file.is_file() and is_plant_of(study, file):
            return file
    progress("Building the plant")
    return build_plant(study, stage / PLANT_FMU)


def _refuse_misfit(study: Study, plant: PlantInfo) -> None:
    if faults := [f"{key}: {text}" for key, text in size_faults(study, plant.nodes)]:
        raise InputError("\n".join(faults))
    needs_gaps = {
        "controller.edge_feedback": study.controller.edge_feedback != "none",
        "cost.objective": study.cost.objective == "agreement",
        "validation.min_gap": study.validation.min_gap is not None,
    }
    if not plant.edges and (key := next((key for key in needs_gaps if needs_gaps[key]), None)):
        raise InputError(f"{key}: the plant offers no gaps. Name them as `gaps`, or drop the key.")
    if (failed := study.validation.stress.failed_actuators) > plant.nodes:
        raise InputError(
            f"validation.stress.failed_actuators: is {failed}, but the plant has {plant.nodes}. "
            "Give no more than that."
        )
