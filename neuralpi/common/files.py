"""Writing files whole, and only over what neuralpi wrote."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from neuralpi.common.errors import InputError, UnwritableError
from neuralpi.common.leftovers import partial_file

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial_file(target) as scratch:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    except OSError as error:
        raise unwritable(target, error) from error


def write_whole(path: PathLike, content: str | bytes) -> Path:
    """Write a file so that it appears whole or not at all. Text is UTF-8."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(path)


def unwritable(path: Path, error: OSError) -> UnwritableError:
    is_held = isinstance(error, PermissionError) and os.path.isfile(path)  # noqa: PTH113
    remedy = "Close any program that has it open" if is_held else "Free some space"
    return UnwritableError(
        f"Cannot write {path}: {error.strerror or error}. "
        f"{remedy}, or choose a place that you can write to."
    )


def refuse_foreign(
    path: Path, is_ours: Callable[[Path], bool], inputs: Iterable[Path] = (), option: str = "--out"
) -> None:
    """Refuse to write where a file stands that neuralpi did not write, or that it is to read."""
    if any(is_same_file(path, file) for file in inputs):
        raise UnwritableError(f"{path} is an input of this command. Choose another {option}.")
    if is_foreign(path, is_ours):
        what = "is a link" if path.is_symlink() else "is not as neuralpi wrote it"
        raise UnwritableError(
            f"{path} {what}, and would be replaced. Move it away, or choose another {option}."
        )


def is_foreign(path: Path, is_ours: Callable[[Path], bool]) -> bool:
    """An empty file holds nothing to lose. `is_ours` tells by the content."""
    try:
        if path.is_symlink() or not path.exists():
            return path.is_symlink()
        return not path.is_file() or (path.stat().st_size > 0 and not is_ours(path))
    except (OSError, InputError):
        return os.path.lexists(path)


def head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8192)


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Also through links, and for paths that do not exist yet."""
    try:
        return Path(first).samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def file_sha256(path: PathLike) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
