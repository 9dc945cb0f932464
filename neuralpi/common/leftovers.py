"""Temporary files and folders that the next command removes if this one is killed.

Their owner holds a lock on them, which the system releases however a process ends.
"""

import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from neuralpi.common.errors import InputError

_FILE = re.compile(r"\..+\.[0-9a-f]{8}\.partial", re.DOTALL)
_FOLDER = re.compile(r"neuralpi-[0-9a-f]{12}\.tmp")


@contextmanager
def partial_file(target: Path) -> Iterator[Path]:
    """An empty file beside `target`."""
    sweep(target.parent)
    file = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with _held(file, is_folder=False):
            yield file
    finally:
        with suppress(OSError):
            file.unlink()


@contextmanager
def temporary_folder() -> Iterator[Path]:
    with ExitStack() as stack:
        try:
            sweep(root := Path(tempfile.gettempdir()).absolute())
            folder = root / f"neuralpi-{uuid.uuid4().hex[:12]}.tmp"
            stack.enter_context(_held(folder, is_folder=True))
        except OSError as error:
            raise InputError(
                f"Cannot make a temporary folder: {error.strerror}. "
                "Set TMPDIR to a folder that you can write to."
            ) from error
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder


def sweep(folder: Path) -> None:
    """Remove what killed commands left in a folder."""
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208
            if _FILE.fullmatch(name) or _FOLDER.fullmatch(name):
                _remove_if_abandoned(folder / name)


def _remove_if_abandoned(path: Path) -> None:
    with suppress(OSError), _lock(path, wait=False) as is_ours:
        if is_ours and not path.is_symlink():
            shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def _held(path: Path, *, is_folder: bool) -> Iterator[None]:
    while True:  # a sweep may take it in the moment before it is locked
        path.mkdir(mode=0o700) if is_folder else path.touch(exist_ok=False)
        with _lock(path, wait=True):
            if path.exists():
                yield
                return


@contextmanager
def _lock(path: Path, *, wait: bool) -> Iterator[bool]:
    """Yields whether nobody else holds the path. Windows cannot lock a folder, so age tells."""
    if sys.platform == "win32":
        import time

        yield time.time() - path.stat().st_mtime > 7 * 24 * 3600
    else:
        import fcntl

        with ExitStack() as stack:
            try:
                handle = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                is_free = True
            except OSError:  # it is held, or gone, or its file system has no locks
                is_free = False
            yield is_free
