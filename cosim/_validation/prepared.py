"""The plant and the controller of a request, made ready outside the run folder."""

from dataclasses import dataclass
from pathlib import Path

from cosim._loop.job import Job
from cosim._masters import has_fmu
from cosim._validation.controllers import (
    controller_source,
    doubts_about,
    law_for_stresses,
    missing_files,
)
from cosim._validation.node_order import check_nodes
from cosim._validation.plants import choose_plant
from cosim._validation.request import Request, existing
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress
from neuralpi.runs.folder import (
    CHECKPOINT,
    CONTROLLER_FMU,
    CONTROLLER_ONNX,
    PLANT_FMU,
    Run,
    train_command,
)
from neuralpi.runs.layout import EQUATIONS, MODEL
from neuralpi.runs.models import model_of_run
from neuralpi.study.schema import native_plant


@dataclass(frozen=True, eq=False)
class Prepared:
    job: Job
    files: dict[str, Path]
    """What is validated, by role."""
    own: dict[str, Path]
    """The files that the run folder should hold, by their name there."""
    given: tuple[str, ...]
    """The roles whose file the caller named."""
    notes: list[str]


def prepare(
    request: Request,
    stage: Path,
    plant: PathLike | None,
    controller: PathLike | None,
    progress: Progress,
) -> Prepared:
    """Refuses what is wrong with the input. It writes only to the temporary folder `stage`."""
    study, home = request.study, request.home
    named = {"plant": plant, "controller": controller}
    given = {role: existing(role, file) for role, file in named.items() if file is not None}
    own = _files_of(home)
    is_trained = CHECKPOINT in own or CONTROLLER_ONNX in own
    if study.controller.needs_training and not is_trained and controller is None:
        remedy = "use `neuralpi run` in place of `validate`."
        if home:
            remedy = f"train it: {train_command(home)}"
        raise InputError(
            f"The study's controller must be trained, and {home.path if home else request.folder} "
            f"holds no trained run. Give --controller, or {remedy}"
        )
    built = [folder / PLANT_FMU for folder in (*([home.path] if home else []), request.folder)]
    chosen = choose_plant(study, given.get("plant"), built, stage, progress)
    if chosen.is_ours and chosen.file and _is_own_plant(request, chosen.file):
        own[PLANT_FMU] = chosen.file
    own |= missing_files(study, home, stage, chosen.source.info.nodes)
    file = given.get("controller") or own[CONTROLLER_ONNX]
    source = controller_source(study, file, chosen.source.info, own=controller is None)
    notes = doubts_about(study, file, own.get(CHECKPOINT)) if controller is None else []
    is_limited = study.validation.sets("max_model_error") and not native_plant(study)
    model = model_of_run(home) if home and is_limited else None
    job = Job(study, chosen.source, source, chosen.nominal, law_for_stresses(study, file), model)
    if study.validation.master == "fmpy" and not has_fmu(job):
        raise InputError(
            "validation.master: neither the plant nor the controller is an FMU, so FMPy has "
            "nothing to step. Leave out --master fmpy, or that key."
        )
    return Prepared(
        job,
        {"controller": file} | ({"plant": chosen.file} if chosen.file else {}),
        own,
        tuple(given),
        notes + check_nodes(study, file, chosen.source.info),
    )


def _files_of(home: Run | None) -> dict[str, Path]:
    names = (CHECKPOINT, MODEL, EQUATIONS, CONTROLLER_ONNX, CONTROLLER_FMU, PLANT_FMU)
    return {name: home.path / name for name in names if home and (home.path / name).is_file()}


def _is_own_plant(request: Request, file: Path) -> bool:
    """An override may ask for another plant than the folder's `study.toml` does."""
    from fmu_models.plants import is_plant_of

    stored = request.stored or (request.home.study if request.home else request.study)
    return is_plant_of(stored, file)
