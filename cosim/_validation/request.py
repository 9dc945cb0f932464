"""Which study is validated, whose controller it takes, and where the results go."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError, UnwritableError
from neuralpi.common.files import PathLike, file_sha256, is_same_file
from neuralpi.runs.folder import (
    CHECKPOINT,
    CONTROLLER_ONNX,
    STUDY,
    Run,
    default_folder,
    open_run,
    refuse_edited_study,
    refuse_other_run,
    refuse_to_store,
    study_to_store,
)
from neuralpi.runs.shaping import reshaping_keys, what_shapes_the_controller
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.reading import StudyLike, builtin_names, load_study
from neuralpi.study.schema import Study, given

Source = Run | StudyLike
Overrides = Mapping[str, Any] | None
_POSING = ("seed", "scenarios.", "conditions.", "events", "cases", "requirements")
"""They shape training, and may still be changed to put a trained controller to another test."""


@dataclass(frozen=True, eq=False)
class Request:
    study: Study
    """As it is validated, with every override."""
    folder: Path
    home: Run | None
    """The run whose controller is taken; None where there is none yet."""
    stored: Study | None
    """What becomes the folder's `study.toml`; None leaves that file as it is."""
    unstored: tuple[str, ...] = ()
    """The overridden keys that `study.toml` will not hold, and a replay must set again."""


def request_for(source: Source, out: PathLike | None, overrides: Overrides) -> Request:
    if (path := run_folder_of(source)) is not None:
        return request_for_run(
            source if isinstance(source, Run) else open_run(path), overrides, out
        )
    assert not isinstance(source, Run)
    study = load_study(source, overrides)
    folder = default_folder(study) if out is None else Path(out)
    refuse_other_run(folder, study)
    stored = study_to_store(folder, study)
    refuse_to_store(folder, stored)
    trained = any((folder / name).is_file() for name in (CHECKPOINT, CONTROLLER_ONNX))
    has_home = trained and study.controller.needs_training and (folder / STUDY).is_file()
    home = open_run(folder) if has_home else None
    return Request(study, folder, home, stored, () if stored is study else given(study).keys)


def request_for_run(run: Run, overrides: Overrides, out: PathLike | None = None) -> Request:
    overrides = dict(overrides or {})
    refuse_edited_study(run)
    study = load_study(run.study, overrides) if overrides else run.study
    for key in reshaping_keys(run.study, study):
        if not key.startswith(_POSING):
            raise InputError(
                f"{key}: the controller of {run.path} was made with another value. Change only "
                "the seed, events, cases, requirements and the keys of [validation], [scenarios] "
                "and [conditions], or make a new run."
            )
    if out is None or is_same_file(out, run.path):
        return Request(study, run.path, run, None, tuple(overrides))
    folder = Path(out)
    # The other folder's study must still say how its weights were trained.
    shaping = {key.split(".")[0] for key in what_shapes_the_controller(run.study)}
    judging = {"validation", "requirements", "conditions"} - shaping
    kept = {key: value for key, value in overrides.items() if key.split(".")[0] in judging}
    stored = load_study(run.study, kept)
    _refuse_other_weights(run, folder)
    refuse_other_run(folder, stored)
    refuse_to_store(folder, stored)
    return Request(study, folder, run, stored, tuple(key for key in overrides if key not in kept))


def beside_plant(source: Source, overrides: Overrides, plant: PathLike | None) -> Overrides:
    """Keys of `[validation.plant]` apply to the FMU that `--plant` gives, if no table names one."""
    table = "validation.plant"
    if plant is None or not overrides or table in overrides:
        return overrides
    if not any(key.startswith(f"{table}.") for key in overrides):
        return overrides
    study = load_study(source.study if isinstance(source, Run) else source)
    if isinstance(study.validation.plant, FmuPlant):
        return overrides
    mapped = study.plant if isinstance(study.plant, FmuPlant) else None
    keys = (
        mapped.model_dump(include=set(FmuPlant.model_fields), exclude_none=True) if mapped else {}
    )
    return {table: keys | {"kind": "fmu", "file": existing("plant", plant).absolute()}, **overrides}


def existing(role: str, file: PathLike) -> Path:
    if not Path(file).is_file():
        raise InputError(f"--{role}: there is no file {file}. Correct the path.")
    return Path(file)


def _refuse_other_weights(run: Run, folder: Path) -> None:
    name = CHECKPOINT if (run.path / CHECKPOINT).is_file() else CONTROLLER_ONNX
    ours, theirs = run.path / name, folder / name
    if ours.is_file() and theirs.is_file() and file_sha256(ours) != file_sha256(theirs):
        raise UnwritableError(
            f"{folder} holds another {name} than {run.path}. "
            "Choose another --out, or remove that first."
        )


def run_folder_of(source: Source) -> Path | None:
    """The run that `source` names, unless it is a study."""
    if isinstance(source, Run):
        return source.path
    if isinstance(source, Study | Mapping):
        return None
    path = Path(source)
    if path.name == STUDY and path.with_name(CHECKPOINT).is_file():
        return path.parent
    if path.is_dir() and ((path / STUDY).is_file() or str(source) not in builtin_names()):
        return path
    return None
