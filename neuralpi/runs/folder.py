"""The run folder: a study, and everything that was made from it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, file_sha256, replacing, unwritable, write_whole
from neuralpi.study.fields import Section
from neuralpi.study.reading import load_study
from neuralpi.study.schema import Study, native_plant
from neuralpi.study.writing import study_toml

if TYPE_CHECKING:
    from neuralpi.systems.law import ControlLaw

STUDY = "study.toml"
CHECKPOINT = "checkpoint.safetensors"
CONTROLLER_ONNX = "controller.onnx"
CONTROLLER_FMU = "controller.fmu"
PLANT_FMU = "plant.fmu"
REPORT_JSON = "report.json"
REPORT_HTML = "report.html"
SCENARIOS_CSV = "scenarios.csv"
TRACE_CSV = "trace.csv"
_INPUTS = "inputs"
_LOCK = ".lock"
_BYTES_AT_LEAST = 10e6
_BYTES_A_NUMBER = 20
_BYTES_A_SCENARIO = 500


@dataclass(frozen=True)
class Run:
    """A run folder. It holds all that it needs, and can be moved."""

    path: Path
    study: Study


RunLike = Run | PathLike


def open_run(folder: RunLike) -> Run:
    """Open a run folder that `train` or `validate` made."""
    if isinstance(folder, Run):
        return folder
    path = Path(folder)
    if not (path / STUDY).is_file():
        raise InputError(
            f"{path} is not a run folder: it has no {STUDY}. "
            "Give the folder that `neuralpi train` or `neuralpi run` wrote."
        )
    return Run(path, load_study(path / STUDY))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of a folder. The same thread may lock it again."""
    try:
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock((folder / _LOCK).resolve(), timeout=0, is_singleton=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise unwritable(folder, error) from error
    try:
        yield
    finally:
        lock.release()
        if is_new:  # a refusal leaves no empty run behind
            with suppress(OSError):
                if all(file.name == _LOCK for file in folder.iterdir()):
                    shutil.rmtree(folder)


@contextmanager
def writing_run(study: Study, out: PathLike | None = None) -> Iterator[Run]:
    """Make or continue the run of a study, and hold its lock.

    A folder is continued only if it holds the same controller; its validation keys are updated.
    """
    folder = Path(out) if out is not None else default_folder(study)
    refuse_other_run(folder, study)
    with locked(folder):
        refuse_other_run(folder, study)
        _refuse_full_disk(folder, study)
        names = {file: keep_copy(file, folder) for file in files_named(study)}
        write_whole(folder / STUDY, study_toml(study, names))
        yield open_run(folder)


def default_folder(study: Study) -> Path:
    """The first folder under `runs/` with the study's name that is free or holds this run."""
    name = re.sub(r"[^\w.-]+", "_", study.name).strip("._")[:60] or "study"
    folder, attempt = Path("runs", name), 1
    while _obstacle(folder, study):
        attempt += 1
        folder = Path("runs", f"{name}-{attempt}")
    return folder


def trained_law(run: Run) -> "ControlLaw":
    """The law in the run's checkpoint, read without torch."""
    from neuralpi.runs.checkpoint import read_checkpoint

    if not (run.path / CHECKPOINT).is_file():
        raise InputError(
            f"{run.path} has no {CHECKPOINT}. "
            f"Train first: neuralpi train {run.path / STUDY} --out {run.path}"
        )
    return read_checkpoint(run.path / CHECKPOINT).law


def refuse_other_run(folder: Path, study: Study) -> None:
    if obstacle := _obstacle(folder, study):
        raise InputError(f"{folder} {obstacle}. Choose another --out, or remove that first.")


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


def _obstacle(folder: Path, study: Study) -> str | None:
    if folder.exists() and not folder.is_dir():
        return "is a file, not a folder"
    if not (folder / STUDY).exists():
        return f"holds a {CHECKPOINT} of no known study" if (folder / CHECKPOINT).exists() else None
    try:
        earlier = what_shapes_the_controller(open_run(folder).study)
    except InputError:
        return f"holds a {STUDY} that cannot be read"
    wanted = what_shapes_the_controller(study)
    changed = [key for key in earlier | wanted if earlier.get(key) != wanted.get(key)]
    return f"holds an earlier run with another {changed[0]}" if changed else None


def what_shapes_the_controller(study: Study) -> dict[str, Any]:
    tables = ["controller", "cost"] + ["plant"] * bool(native_plant(study))
    keys = {}
    if study.controller.needs_training:
        tables += ["scenarios", "training"]
        keys["seed"] = study.seed
    for table in tables:
        keys |= {f"{table}.{key}": value for key, value in getattr(study, table)}
    return keys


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
    kept = folder / _INPUTS / file_sha256(file)[:12] / file.name
    if not kept.exists():
        with replacing(kept) as scratch:
            shutil.copyfile(file, scratch)
    return kept.relative_to(folder).as_posix()
