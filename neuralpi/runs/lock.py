"""One writer at a time in a folder, who first tidies up after one that was killed."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from neuralpi.common.errors import UnwritableError
from neuralpi.common.files import refuse_foreign, unwritable
from neuralpi.common.leftovers import sweep
from neuralpi.common.transaction import STAGE, recover
from neuralpi.runs.layout import INPUTS, REPORT_JSON, RESULTS

_LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes and threads out of a folder. The same thread may lock it again."""
    try:
        refuse_foreign(folder / _LOCK, lambda _: False)  # locking empties the file
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock((folder / _LOCK).resolve(), timeout=0, is_singleton=True)
        lock.acquire()
    except Timeout:
        raise UnwritableError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise unwritable(folder, error) from error
    try:
        if lock.lock_counter == 1:
            _tidy(folder)
        yield
    finally:
        lock.release()
        if is_new:  # a refusal leaves no empty run behind
            with suppress(OSError):
                if all(file.name == _LOCK for file in folder.iterdir()):
                    shutil.rmtree(folder)


def settle(folder: Path) -> None:
    """Before a folder is read: finish with what a killed command left, unless one is at work."""
    with suppress(UnwritableError, OSError):
        if (folder / STAGE).is_dir() or any(folder.glob(".*.partial")) or _set_aside(folder):
            with locked(folder) if (folder / _LOCK).exists() else nullcontext():
                sweep(folder)


def _tidy(folder: Path) -> None:
    recover(folder)
    for inner in (folder, *folder.glob(f"{INPUTS}/*/"), *folder.glob("nodes-*/")):
        sweep(inner)
    aside = _set_aside(folder)
    was_replaced = (folder / REPORT_JSON).exists() or REPORT_JSON not in aside
    for name, file in reversed(aside.items()):
        file.unlink() if was_replaced else file.replace(folder / name)


def _set_aside(folder: Path) -> dict[str, Path]:
    """Release 0.1.0 kept the earlier results under these names while it wrote a report."""
    files = {name: folder / f".{name}.earlier" for name in RESULTS}
    return {name: file for name, file in files.items() if file.is_file()}
