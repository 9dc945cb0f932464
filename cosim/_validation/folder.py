"""Making the run folder hold all that was validated, and the command that replays it."""

import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim._validation.prepared import Prepared
from cosim._validation.request import Request
from neuralpi.common.files import file_sha256, replacing
from neuralpi.runs.folder import (
    PLANT_FMU,
    REPORT_HTML,
    REPORT_JSON,
    SCENARIOS_CSV,
    STUDY,
    TRACE_CSV,
    files_named,
    keep_copy,
    locked,
    writing_run,
)
from neuralpi.study.writing import toml_value

_RESULTS = (REPORT_JSON, REPORT_HTML, SCENARIOS_CSV, TRACE_CSV)


@contextmanager
def populated(request: Request, prepared: Prepared) -> Iterator[dict[str, Path]]:
    """Lock the folder and put the files in it. Yields its copies of those validated, by role."""
    folder = request.folder
    before = _content(folder / STUDY)
    with writing_run(request.stored, folder) if request.stored else locked(folder):
        if before is not None and before != _content(folder / STUDY):
            remove_report(folder)
        for name, file in prepared.own.items():
            _place(file, folder, name)
        own = {file: folder / name for name, file in prepared.own.items()}
        yield {role: own.get(file) or _kept(file, folder) for role, file in prepared.files.items()}


def remove_report(folder: Path) -> None:
    """The verdict goes first, so that it never stands beside another campaign's tables."""
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)


@contextmanager
def replacing_report(folder: Path) -> Iterator[None]:
    """Set the earlier results aside, and put them back if the new ones cannot all be written."""
    aside = {folder / name: folder / f".{name}.earlier" for name in _RESULTS}
    moved = {file: file.replace(place) for file, place in aside.items() if file.is_file()}
    try:
        yield
    except BaseException:
        remove_report(folder)
        for file, place in reversed(moved.items()):
            place.replace(file)
        raise
    for place in aside.values():
        place.unlink(missing_ok=True)


def replay_command(request: Request, prepared: Prepared, files: dict[str, Path]) -> str:
    folder = request.folder
    words = ["neuralpi", "validate", _argument(folder), "--scenario", "{number}"]
    for role in prepared.given:
        words += [f"--{role}", _argument(files[role])]
    for key in request.unstored:
        value = _value_of(request.study, key)
        copies = {file: _kept(file, folder).as_posix() for file in files_named(value)}
        text = "" if value is None else toml_value(value, copies)
        words += ["--set", shlex.quote(f"{key}={text}")]
    return " ".join(words)


def _argument(path: Path) -> str:
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def _value_of(table: Any, key: str) -> Any:
    name, _, rest = key.partition(".")
    value = dict(table or {}).get(name)
    return _value_of(value, rest) if rest else value


def _content(file: Path) -> bytes | None:
    return file.read_bytes() if file.is_file() else None


def _kept(file: Path, folder: Path) -> Path:
    return folder / keep_copy(file, folder)


def _place(file: Path, folder: Path, name: str) -> None:
    target = folder / name
    if target.is_file():
        if file_sha256(target) == file_sha256(file):
            return
        if name == PLANT_FMU:  # it was built for other keys, or put there by the user
            keep_copy(target, folder)
    with replacing(target) as scratch:
        shutil.copyfile(file, scratch)
