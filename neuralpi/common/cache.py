"""The cache of compiled code. An entry is used only while it has the bytes that were built."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs
from filelock import FileLock

from neuralpi.common.errors import InputError
from neuralpi.common.files import file_sha256, unwritable, write_whole

MAX_BYTES = 2**30
"""Of each kind of entry."""
_CHECKSUMS = ".sha256.json"
_ENTRY = re.compile(r"[0-9a-f]{32}")


def cached(kind: str, recipe: str, name: str, build: Callable[[Path], object]) -> Path:
    """The absolute path of a cached file or folder, which is built if it is missing or damaged.

    Args:
        kind: the folder of the cache, such as "kernels".
        recipe: all that decides the content, as text.
        name: what the file or folder is called.
        build: makes it at the path that it is given, which lies in an empty folder. All that it
            leaves in that folder is kept. Threads and processes wait for one build.
    """
    key = hashlib.sha256(repr((recipe, name)).encode()).hexdigest()[:32]
    entry = _cache_folder(kind) / key
    with FileLock(entry.with_name(f"{key[:2]}.lock")):  # keys share 256 lock files
        if not _is_sound(entry, name):
            _build(entry, name, build)
            _make_room(entry)
        with contextlib.suppress(OSError):
            os.utime(entry)
    return entry / name


def _is_sound(entry: Path, name: str) -> bool:
    try:
        checksums = json.loads((entry / _CHECKSUMS).read_bytes())
        matches = [file_sha256(entry / file) == digest for file, digest in checksums.items()]
        return bool(matches) and all(matches) and (entry / name).exists()
    except (OSError, ValueError, AttributeError):
        return False


def _build(entry: Path, name: str, build: Callable[[Path], object]) -> None:
    """The checksums come last, so a build that was killed never counts."""
    _remove(entry)
    try:
        entry.mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(entry, error) from error
    try:
        build(entry / name)
        files = [file for file in entry.rglob("*") if file.is_file()]
        checksums = {file.relative_to(entry).as_posix(): file_sha256(file) for file in files}
        write_whole(entry / _CHECKSUMS, json.dumps(checksums))
    except BaseException:
        _remove(entry)
        raise


def _make_room(newest: Path) -> None:
    """Drop the entries that were used longest ago."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        entries = [path for path in newest.parent.iterdir() if _ENTRY.fullmatch(path.name)]
        total = 0
        for entry in sorted(entries, key=lambda path: -path.stat().st_mtime):
            total += sum(file.stat().st_size for file in entry.rglob("*"))
            if total > MAX_BYTES and entry != newest and (entry / _CHECKSUMS).exists():
                _remove(entry)


def _remove(entry: Path) -> None:
    shutil.rmtree(entry, ignore_errors=True)
    with contextlib.suppress(OSError):
        entry.unlink()


def _cache_folder(kind: str) -> Path:
    root = os.environ.get("NEURALPI_CACHE") or platformdirs.user_cache_dir("neuralpi")
    folder = Path(root).absolute() / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the cache folder {folder}: {error.strerror}. "
            "Set NEURALPI_CACHE to a folder that you can write to."
        ) from error
    return folder
