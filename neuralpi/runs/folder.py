"""The run folder: a study, and everything that was made from it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neuralpi.common.errors import InputError
from neuralpi.common.files import (
    PathLike,
    file_sha256,
    head,
    is_same_file,
    refuse_foreign,
    replacing,
    write_whole,
)
from neuralpi.common.shell import command
from neuralpi.runs.layout import CHECKPOINT as CHECKPOINT
from neuralpi.runs.layout import CONTROLLER_FMU as CONTROLLER_FMU
from neuralpi.runs.layout import CONTROLLER_ONNX as CONTROLLER_ONNX
from neuralpi.runs.layout import INPUTS, REPORT_JSON
from neuralpi.runs.layout import PLANT_FMU as PLANT_FMU
from neuralpi.runs.layout import STUDY as STUDY
from neuralpi.runs.lock import locked as locked
from neuralpi.runs.results import stored_record, withdraw_report
from neuralpi.runs.shaping import labelling_checkpoints, relabelled_key, reshaping_keys
from neuralpi.study.fields import Section
from neuralpi.study.identity import differences
from neuralpi.study.reading import load_study
from neuralpi.study.schema import Given, Study, given, native_plant
from neuralpi.study.writing import SEAL, is_sealed, sealed, study_toml

if TYPE_CHECKING:
    from neuralpi.systems.law import ControlLaw

_START_IN_FIRST_RELEASE = "# The version of this file format.\nformat = 1\n"
_BYTES_AT_LEAST = 10e6
_BYTES_A_NUMBER = 20
_BYTES_A_SCENARIO = 500


@dataclass(frozen=True)
class Run:
    """A run folder. It holds all that it needs, and can be moved.

    Attributes:
        path: the folder.
        study: its `study.toml`.
    """

    path: Path
    study: Study


RunLike = Run | PathLike


def open_run(folder: RunLike) -> Run:
    """Open a run folder that `train` or `validate` made.

    Args:
        folder: its path. A `Run` is returned as it is.
    """
    if isinstance(folder, Run):
        return folder
    path = Path(folder)
    if not (path / STUDY).is_file():
        raise InputError(
            f"{path} is not a run folder: it has no {STUDY}. "
            "Give the folder that `neuralpi train` or `neuralpi run` wrote."
        )
    study = load_study(path / STUDY)
    study._given = Given()  # the run's own file is no input that must be kept
    return Run(path, study)


@contextmanager
def writing_run(study: Study, out: PathLike | None = None) -> Iterator[Run]:
    """Make or continue the run of a study, and hold its lock.

    A folder is continued only if it holds the same controller; its validation keys are updated.
    """
    folder = Path(out) if out is not None else default_folder(study)
    refuse_other_run(folder, study)
    refuse_to_store(folder, study)
    with locked(folder):
        refuse_other_run(folder, study)
        _refuse_full_disk(folder, study)
        _store(folder, study)
        with labelling_checkpoints(study):
            yield open_run(folder)


def is_run(folder: Path) -> bool:
    """Whether neuralpi has worked in the folder, and so may have written its files."""
    was_stored = (folder / STUDY).is_file() and head(folder / STUDY).startswith(SEAL.encode())
    return was_stored or (folder / CHECKPOINT).is_file() or stored_record(folder) is not None


def study_to_store(folder: Path, study: Study) -> Study:
    """A study that was read from the folder's own `study.toml` leaves that file as it is."""
    is_read_from_there = any(is_same_file(folder / STUDY, file) for file in given(study).files)
    return open_run(folder).study if is_read_from_there else study


def refuse_to_store(folder: Path, study: Study) -> None:
    if not (folder / STUDY).is_file() or differences(open_run(folder).study, study):
        refuse_foreign(folder / STUDY, _is_our_study, given(study).files)


def _store(folder: Path, study: Study) -> None:
    """A user's `study.toml` that means the same stays, with its comments."""
    file = folder / STUDY
    earlier = file.read_bytes().decode(errors="replace") if file.is_file() else ""
    if earlier and not differences(open_run(folder).study, study):
        if (
            file.is_symlink()
            or not is_sealed(earlier)
            or study_to_store(folder, study) is not study
        ):
            return
    else:
        refuse_to_store(folder, study)
    names = {named: keep_copy(named, folder) for named in files_named(study)}
    if (text := sealed(study_toml(study, names))) != earlier:
        if earlier and not is_sealed(earlier):  # edits to the first release's cannot be told
            keep_copy(file, folder)
        withdraw_report(folder)
        write_whole(file, text)


def _is_our_study(file: Path) -> bool:
    text = file.read_bytes().decode(errors="replace") if file.is_file() else ""
    is_beside_ours = any(file.with_name(name).is_file() for name in (CHECKPOINT, REPORT_JSON))
    return is_sealed(text) or (text.startswith(_START_IN_FIRST_RELEASE) and is_beside_ours)


def default_folder(study: Study) -> Path:
    """The first folder under `runs/` with the study's name that is free or holds this run."""
    name = re.sub(r"[^\w.-]+", "_", study.name).strip("._")[:60] or "study"
    folder, attempt = Path("runs", name), 1
    while obstacle(folder, study):
        attempt += 1
        folder = Path("runs", f"{name}-{attempt}")
    return folder


def trained_law(run: Run) -> "ControlLaw":
    """The law in the run's checkpoint, read without torch."""
    from neuralpi.runs.checkpoint import read_checkpoint

    if not (run.path / CHECKPOINT).is_file():
        raise InputError(f"{run.path} has no {CHECKPOINT}. Train first: {train_command(run)}")
    return read_checkpoint(run.path / CHECKPOINT).law


def train_command(run: Run) -> str:
    """Fixed gains need the size of the plant, which only `run` asks an outside one for."""
    verb = "train" if run.study.controller.needs_training else "run"
    return command(verb, run.path / STUDY, "--out", run.path)


def refuse_other_run(folder: Path, study: Study) -> None:
    if found := obstacle(folder, study):
        raise InputError(f"{folder} {found}. Choose another --out, or remove that first.")


def refuse_edited_study(run: Run) -> None:
    if key := _relabelled_key(run.path, run.study):
        raise InputError(
            f"{key}: {run.path / STUDY} was edited after its controller was made. Undo that, or "
            f"remove {CHECKPOINT} and {CONTROLLER_ONNX} to have them made anew."
        )


def _relabelled_key(folder: Path, study: Study) -> str | None:
    from neuralpi.runs.unrecorded import contradicted_key

    return relabelled_key(folder, study) or contradicted_key(folder, study)


def _refuse_full_disk(folder: Path, study: Study) -> None:
    """Say before the long work what would otherwise show only at its end."""
    plant = native_plant(study)
    samples = study.validation.duration / study.controller.sample_time
    trace = samples * (2 * (plant.nodes if plant else 1) + 1) * _BYTES_A_NUMBER
    needed = _BYTES_AT_LEAST + trace + (study.validation.scenarios or 0) * _BYTES_A_SCENARIO
    if (free := shutil.disk_usage(folder).free) < needed:
        raise InputError(
            f"The disk of {folder} has {free / 1e6:.0f} MB free, and this run needs about "
            f"{needed / 1e6:.0f} MB. Free some space, or choose another --out."
        )


def obstacle(folder: Path, study: Study) -> str | None:
    """Why the folder cannot take the study's run."""
    from neuralpi.runs.checkpoint import recorded_keys

    if folder.exists() and not folder.is_dir():
        return "is a file, not a folder"
    if (folder / STUDY).exists():
        try:
            changed = reshaping_keys(open_run(folder).study, study)
        except InputError:
            return f"holds a {STUDY} that cannot be read"
        if changed:
            return f"holds an earlier run with another {changed[0]}"
    if not (folder / CHECKPOINT).exists():
        return None
    try:
        if recorded_keys(folder / CHECKPOINT) is None and not (folder / STUDY).exists():
            return f"holds a {CHECKPOINT} of no known study"
    except InputError:
        return f"holds a {CHECKPOINT} that is damaged, or is no checkpoint of this neuralpi"
    key = _relabelled_key(folder, study)
    return key and f"holds a {CHECKPOINT} that was made with another {key}"


def files_named(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Section | dict):
        for entry in dict(value).values():
            yield from files_named(entry)
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from files_named(entry)


def keep_copy(file: Path, folder: Path) -> str:
    """Copy a file that the study names into the run, and return its path from there."""
    digest = file_sha256(file)
    kept = folder / INPUTS / digest[:12] / file.name
    while kept.exists() and file_sha256(kept) != digest:  # somebody has changed the earlier copy
        kept = kept.parent.with_name(f"{kept.parent.name}+") / file.name
    if not kept.exists():
        with replacing(kept) as scratch:
            shutil.copyfile(file, scratch)
    return kept.relative_to(folder).as_posix()
