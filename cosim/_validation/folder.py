"""Making the run folder hold all that was validated, and the command that replays it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim._validation.prepared import Prepared
from cosim._validation.request import Request
from export.metadata import is_export, read_metadata, was_given
from fmu_models.plants import is_library_plant
from neuralpi.common.files import file_sha256, is_same_file, refuse_foreign, replacing
from neuralpi.common.shell import command
from neuralpi.runs.equations import is_equations
from neuralpi.runs.fitted import is_fit
from neuralpi.runs.folder import files_named, is_run, keep_copy, locked, writing_run
from neuralpi.runs.layout import (
    CHECKPOINT,
    CONTROLLER_FMU,
    CONTROLLER_ONNX,
    EQUATIONS,
    MODEL,
    PLANT_FMU,
)
from neuralpi.runs.results import refuse_foreign_results, withdraw_report
from neuralpi.study.fields import Section
from neuralpi.study.schema import Study, given, native_plant
from neuralpi.study.sources import value_at
from neuralpi.study.writing import toml_value

_NUMBER = "NUMBER"


def inputs_of(study: Study, *files: Path) -> list[Path]:
    return [*given(study).files, *files_named(study), *files]


def refuse_foreign_files(folder: Path, study: Study) -> None:
    """Before the long work of a whole run: nothing of the user's may be in the way of its files."""
    refuse_foreign_results(folder, inputs := inputs_of(study))
    builds_plant = native_plant(study) and not study.validation.plant
    for name in [CONTROLLER_ONNX, CONTROLLER_FMU] + [PLANT_FMU] * bool(builds_plant):
        refuse_foreign(folder / name, _is_ours, inputs)


@contextmanager
def populated(request: Request, prepared: Prepared) -> Iterator[dict[str, Path]]:
    """Lock the folder and put the files in it. Yields its copies of those validated, by role."""
    folder, own = request.folder, prepared.own
    inputs = inputs_of(request.study, *(prepared.files[role] for role in prepared.given))
    refuse_foreign_results(folder, inputs)
    wanted = [name for name, file in own.items() if not _is_copy(folder / name, file)]
    placed = [name for name in wanted if _may_place(folder / name, inputs)]
    with writing_run(request.stored, folder) if request.stored else locked(folder):
        for name in placed:
            _place(own[name], folder / name)
        there = [folder / name for name in own if name in placed or name not in wanted]
        yield {
            role: next((copy for copy in there if _is_copy(copy, file)), None)
            or _kept(file, folder)
            for role, file in prepared.files.items()
        }


def replay_command(request: Request, prepared: Prepared, files: dict[str, Path]) -> str:
    folder = request.folder
    words: list[object] = ["validate", folder, "--scenario", _NUMBER]
    for role in prepared.given:
        words += [f"--{role}", files[role]]
    for key in request.unstored:
        value = value_at(request.study, key)
        copies = {file: _kept(file, folder).as_posix() for file in files_named(value)}
        words += ["--set", (key, "" if value is None else toml_value(value, copies))]
    return command(*words).replace(f"--scenario {_NUMBER}", "--scenario {number}", 1)


def with_kept_files(value: Any, folder: Path) -> Any:
    """A study that names the run's copies, which stay the same while a campaign runs."""
    if isinstance(value, Path):
        return _kept(value, folder) if value.is_file() else value
    if not any(files_named(value)):
        return value
    if isinstance(value, list | tuple):
        return [with_kept_files(entry, folder) for entry in value]
    entries = {name: with_kept_files(entry, folder) for name, entry in dict(value).items()}
    return value.model_copy(update=entries) if isinstance(value, Section) else entries


def _kept(file: Path, folder: Path) -> Path:
    return folder / keep_copy(file, folder)


def _is_copy(target: Path, file: Path) -> bool:
    return target.is_file() and file_sha256(target) == file_sha256(file)


def _is_ours(file: Path) -> bool:
    if file.name == PLANT_FMU:
        return is_library_plant(file)
    if file.name == MODEL:
        return is_fit(file)
    if file.name == EQUATIONS:
        return is_equations(file)
    # Outside a run, even an export is there because the user put it there.
    return is_run(file.parent) and (file.name == CHECKPOINT or is_export(file))


def _may_place(target: Path, inputs: list[Path]) -> bool:
    """A controller that is given, or was in an earlier validation, stays where it is."""
    if target.name != CHECKPOINT and any(is_same_file(target, file) for file in inputs):
        return False
    if was_given(target):
        return False
    refuse_foreign(target, _is_ours)
    return True


def _place(file: Path, target: Path) -> None:
    """What is replaced is kept, unless it is half-trained or follows from the study."""
    if target.is_file() and target.stat().st_size:
        withdraw_report(target.parent)
        may_keep = target.name not in (CHECKPOINT, MODEL, EQUATIONS)
        if may_keep and read_metadata(target).get("finished", True):
            keep_copy(target, target.parent)
    with replacing(target) as scratch:
        shutil.copyfile(file, scratch)
