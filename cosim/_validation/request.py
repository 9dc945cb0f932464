"""Which study is validated, whose controller it takes, and where the results go."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, file_sha256
from neuralpi.runs.folder import (
    CHECKPOINT,
    CONTROLLER_ONNX,
    STUDY,
    Run,
    default_folder,
    open_run,
    refuse_other_run,
    what_shapes_the_controller,
)
from neuralpi.study.reading import StudyLike, builtin_names, load_study
from neuralpi.study.schema import Study

Source = Run | StudyLike
Overrides = Mapping[str, Any] | None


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
    if run := _as_run(source):
        return request_for_run(run, overrides, out)
    assert not isinstance(source, Run)
    study = load_study(source, overrides)
    folder = default_folder(study) if out is None else Path(out)
    refuse_other_run(folder, study)
    trained = any((folder / name).is_file() for name in (CHECKPOINT, CONTROLLER_ONNX))
    home = open_run(folder) if trained and study.controller.needs_training else None
    return Request(study, folder, home, study)


def request_for_run(run: Run, overrides: Overrides, out: PathLike | None = None) -> Request:
    overrides = dict(overrides or {})
    study = load_study(run.study, overrides) if overrides else run.study
    before, after = map(what_shapes_the_controller, (run.study, study))
    for key in before | after:
        is_drawn_anew = key == "seed" or key.startswith("scenarios.")
        if before.get(key) != after.get(key) and not is_drawn_anew:
            raise InputError(
                f"{key}: the controller of {run.path} was made with another value. Change only "
                "the seed and the keys of [validation] and [scenarios], or make a new run."
            )
    if out is None or Path(out).resolve() == run.path.resolve():
        return Request(study, run.path, run, None, tuple(overrides))
    folder = Path(out)
    # The other folder's study must still say how its weights were trained.
    stored = {key: value for key, value in overrides.items() if key.split(".")[0] == "validation"}
    refuse_other_run(folder, run.study)
    _refuse_other_weights(run, folder)
    unstored = tuple(key for key in overrides if key not in stored)
    return Request(study, folder, run, load_study(run.study, stored), unstored)


def _refuse_other_weights(run: Run, folder: Path) -> None:
    for name in (CHECKPOINT, CONTROLLER_ONNX):
        ours, theirs = run.path / name, folder / name
        if ours.is_file() and theirs.is_file() and file_sha256(ours) != file_sha256(theirs):
            raise InputError(
                f"{folder} holds another {name} than {run.path}. "
                "Choose another --out, or remove that first."
            )


def _as_run(source: Source) -> Run | None:
    if isinstance(source, Run):
        return source
    if isinstance(source, Study | Mapping):
        return None
    path = Path(source)
    if path.name == STUDY and path.with_name(CHECKPOINT).is_file():
        return open_run(path.parent)
    if path.is_dir() and ((path / STUDY).is_file() or str(source) not in builtin_names()):
        return open_run(path)
    return None
