"""The plant and the controller of a request, made ready outside the run folder."""

import logging
import math
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from cosim._controller import ControllerSource
from cosim._loop.job import Job
from cosim._onnx_controller import onnx_source
from cosim._plant import PlantSource
from cosim._validation.request import Request
from export._metadata import read_law, read_metadata, weights_sha256
from neuralpi._checkpoint import read_checkpoint
from neuralpi._errors import InputError
from neuralpi._files import PathLike, write_whole
from neuralpi._law import ControlLaw
from neuralpi._progress import Progress
from neuralpi._run import CHECKPOINT, CONTROLLER_FMU, CONTROLLER_ONNX, PLANT_FMU, Run
from neuralpi._study.consistency import size_faults
from neuralpi._study.fmu_plant import FmuPlant
from neuralpi._study.schema import Study, native_plant

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Subject:
    job: Job
    files: dict[str, Path]
    """What is validated, by role."""
    own: dict[str, Path]
    """The files that the run folder should hold, by their name there."""
    given: tuple[str, ...]
    """The roles whose file the caller named."""
    notes: list[str] = field(default_factory=list)


def prepare(
    request: Request,
    stage: Path,
    plant: PathLike | None,
    controller: PathLike | None,
    progress: Progress,
) -> Subject:
    """Refuses what is wrong with the input. It writes only to the temporary folder `stage`."""
    study = request.study
    given = {
        role: _existing(role, file)
        for role, file in (("plant", plant), ("controller", controller))
        if file is not None
    }
    own = _files_of(request.home)
    if study.controller.needs_training and controller is None:
        _require_training(request, own)
    outside = study.validation.plant or (None if native_plant(study) else study.plant)
    is_ours = plant is None and outside is None
    if is_ours:
        plant_file: Path | None = _our_plant(request, own, stage, progress)
    else:
        plant_file = given.get("plant", outside.file if isinstance(outside, FmuPlant) else None)
    plant_source = _plant_source(study, plant_file, outside)
    if faults := [f"{key}: {text}" for key, text in size_faults(study, plant_source.info.nodes)]:
        raise InputError("\n".join(faults))
    notes = _complete_controller(request, own, stage, plant_source.info.nodes)
    controller_file = given.get("controller") or own[CONTROLLER_ONNX]
    stress = study.validation.stress
    exact = study.validation.model == "nominal" and not (
        stress.parameter_spread or stress.line_outages
    )
    source = _controller_source(study, controller_file, plant_source, controller is not None)
    job = Job(study, plant_source, source, nominal=is_ours and exact)
    _refuse_misfit(job, controller_file)
    job = replace(job, law=_law_for_stresses(study, controller_file))
    plant_file = plant_file or next(iter(plant_source.files.values()), None)
    files = {"controller": controller_file} | ({"plant": plant_file} if plant_file else {})
    notes = [] if controller else notes
    for note in notes:
        _log.warning(note)
    return Subject(job, files, own, tuple(given), notes)


def _existing(role: str, file: PathLike) -> Path:
    if not Path(file).is_file():
        raise InputError(f"--{role}: there is no file {file}. Correct the path.")
    return Path(file)


def _files_of(home: Run | None) -> dict[str, Path]:
    names = (CHECKPOINT, CONTROLLER_ONNX, CONTROLLER_FMU, PLANT_FMU)
    return {name: home.path / name for name in names if home and (home.path / name).is_file()}


def _require_training(request: Request, own: dict[str, Path]) -> None:
    if CHECKPOINT not in own and CONTROLLER_ONNX not in own:
        folder = request.home.path if request.home else request.folder
        raise InputError(
            f"The study's controller must be trained, and {folder} holds no trained run. "
            "Use `neuralpi run` in place of `validate`, or give a file with --controller."
        )


def _our_plant(request: Request, own: dict[str, Path], stage: Path, progress: Progress) -> Path:
    from fmu_models._plants import build_plant, is_plant_of

    study = request.study
    for file in (own.get(PLANT_FMU), request.folder / PLANT_FMU):
        if file and file.is_file() and is_plant_of(study, file):
            break
    else:
        progress("Building the plant")
        file = stage / PLANT_FMU
        build_plant(study, file)
    # An override may ask for another plant than the folder's own study does.
    stored = request.stored or (request.home.study if request.home else study)
    if is_plant_of(stored, file):
        own[PLANT_FMU] = file
    return file


def _plant_source(study: Study, file: Path | None, outside: object) -> PlantSource:
    if file:
        from cosim._fmu import fmu_source

        return fmu_source(study, file)
    from cosim._simulators import simulator_source

    return simulator_source(study, outside)  # type: ignore[arg-type]


def _complete_controller(
    request: Request, own: dict[str, Path], stage: Path, nodes: int
) -> list[str]:
    """Make the run's `controller.onnx` where it lacks one, and say if it is not the trained one."""
    from export._untrained import export_untrained, law_onnx

    study = request.home.study if request.home else request.study
    if CONTROLLER_ONNX not in own and not study.controller.needs_training:
        own[CONTROLLER_ONNX] = export_untrained(Run(stage, study), nodes)
        own[CHECKPOINT] = stage / CHECKPOINT
    if CHECKPOINT not in own or request.home is None:
        return []
    if CONTROLLER_ONNX not in own:
        own[CONTROLLER_ONNX] = write_whole(stage / CONTROLLER_ONNX, law_onnx(request.home))
    checkpoint = read_checkpoint(own[CHECKPOINT])
    if read_metadata(own[CONTROLLER_ONNX]).get("weights_sha256") != weights_sha256(checkpoint.law):
        return [f"{CONTROLLER_ONNX} was not exported from the run's present {CHECKPOINT}."]
    return [] if checkpoint.finished else ["The training of this controller was not finished."]


def _controller_source(
    study: Study, file: Path, plant: PlantSource, is_given: bool
) -> ControllerSource:
    if file.suffix.lower() == ".fmu" or zipfile.is_zipfile(file):
        from cosim._fmu.controller import controller_source

        return controller_source(study, file)
    names = study.validation.controller if is_given else None
    return onnx_source(file, names, study.controller.setpoint, plant.info)


def _refuse_misfit(job: Job, file: Path) -> None:
    plant, controller, study = job.plant.info, job.controller.info, job.study
    if controller.nodes != plant.nodes:
        raise InputError(
            f"The plant has {plant.nodes} outputs, but the controller {file} takes "
            f"{controller.nodes}. Map one output and one input of the plant to each of its nodes."
        )
    if controller.edges not in (0, plant.edges):
        raise InputError(
            f"The plant offers {plant.edges} gaps, but the controller {file} takes "
            f"{controller.edges}. Give a plant with an output `eta` for each gap."
        )
    sample_time = study.controller.sample_time
    if not math.isclose(controller.sample_time or sample_time, sample_time, rel_tol=1e-9):
        raise InputError(
            f"controller.sample_time: is {sample_time:g} s, but {file} was made for "
            f"{controller.sample_time:g} s. Validate it with a study of that sample time."
        )
    if not plant.edges and (
        study.validation.min_gap is not None or study.cost.objective == "agreement"
    ):
        key = "cost.objective" if study.validation.min_gap is None else "validation.min_gap"
        raise InputError(f"{key}: the plant offers no gaps. Map them as `eta`, or remove the key.")
    if (failed := study.validation.stress.failed_actuators) > plant.nodes:
        raise InputError(
            f"validation.stress.failed_actuators: is {failed}, but the plant has {plant.nodes}. "
            "Give no more than that."
        )


def _law_for_stresses(study: Study, file: Path) -> ControlLaw | None:
    stress = study.validation.stress
    if not (stress.message_loss or stress.lost_links):
        return None
    key = "validation.stress." + ("lost_links" if stress.lost_links else "message_loss")
    if zipfile.is_zipfile(file) or (law := read_law(file)) is None:
        raise InputError(
            f"{key}: the messages inside {file} cannot be reached. "
            "Validate an ONNX file that neuralpi exported, or set the key to 0."
        )
    if law.consensus is None:
        raise InputError(f"{key}: this controller's nodes exchange no messages. Set it to 0.")
    if stress.lost_links > (links := law.consensus.links.edges):
        raise InputError(
            f"{key}: is {stress.lost_links}, but the controller has {links} links. "
            "Give no more than that."
        )
    return law
