"""Changing several files of a folder together. The caller holds the folder's lock.

The renames are listed on disk before the first is made, so that they can be undone after an
error, or by the next command after a kill.
"""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from neuralpi.common.files import unwritable, write_whole

STAGE = ".neuralpi-replacing"
_PLAN = f"{STAGE}/renames.json"


def replace_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """The first file is the first to go and the last to come, so it never stands beside a mix."""
    with _staging(folder):
        for name, content in contents.items():
            try:
                (staged := folder / STAGE / f"new-{name}").write_bytes(content)
                with staged.open("rb+") as written:
                    os.fsync(written.fileno())
            except OSError as error:
                raise unwritable(folder / name, error) from error
        earlier = [(name, f"{STAGE}/old-{name}") for name in contents if (folder / name).exists()]
        _rename(folder, earlier + [(f"{STAGE}/new-{name}", name) for name in reversed([*contents])])


def rename_together(folder: Path, renames: Sequence[tuple[str, str]]) -> None:
    """From and to paths within the folder. None of the targets may exist."""
    with _staging(folder):
        _rename(folder, renames)


def recover(folder: Path) -> None:
    """Undo a change that was not completed."""
    if not (folder / STAGE).is_dir():
        return
    try:
        for source, target in reversed(_planned(folder)):
            if (folder / target).exists() and not (folder / source).exists():
                (folder / target).replace(folder / source)
        (folder / _PLAN).unlink(missing_ok=True)
        shutil.rmtree(folder / STAGE)
    except OSError as error:
        raise unwritable(folder, error) from error


@contextmanager
def _staging(folder: Path) -> Iterator[None]:
    recover(folder)
    try:
        (folder / STAGE).mkdir()
    except OSError as error:
        raise unwritable(folder, error) from error
    try:
        yield
    finally:
        recover(folder)


def _rename(folder: Path, renames: Sequence[tuple[str, str]]) -> None:
    write_whole(folder / _PLAN, json.dumps(renames))
    for source, target in renames:
        try:
            (folder / target).parent.mkdir(exist_ok=True)
            (folder / source).replace(folder / target)
        except OSError as error:
            shown = target if source.startswith(STAGE) else source
            raise unwritable(folder / shown, error) from error
    (folder / _PLAN).unlink()


def _planned(folder: Path) -> list[tuple[str, str]]:
    with suppress(FileNotFoundError, ValueError, TypeError):
        renames = [(source, target) for source, target in json.loads((folder / _PLAN).read_bytes())]
        paths = [folder / PurePosixPath(name) for rename in renames for name in rename]
        if all(folder.resolve() in path.resolve().parents for path in paths):
            return renames
    return []
