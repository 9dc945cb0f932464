"""An FMU as a zip archive: what it may hold, and unpacking it."""

import lzma
import posixpath
import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.files import unwritable

MAX_ENTRIES = 200_000
_UTF8_FLAG = 0x800
# RuntimeError stands for encrypted entries and for compression methods that Python lacks.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)


class Archive:
    """The files of an FMU, under names that stay inside its folder."""

    def __init__(self, file: Path, zipped: zipfile.ZipFile, max_mb: float) -> None:
        self.file, self._zip = file, zipped
        if len(zipped.infolist()) > MAX_ENTRIES:
            raise InputError(
                f"{file} has more than {MAX_ENTRIES:,} entries. Check that it is the right file."
            )
        named = ((self._safe_name(entry), entry) for entry in zipped.infolist())
        self.entries = {name: entry for name, entry in named if name}
        self._follow_links()
        size = sum(entry.file_size for entry in self.entries.values())
        if size > max_mb * 2**20:
            raise InputError(
                f"{file} unpacks to {size / 2**20:,.0f} MB, and the limit is {max_mb:,g} MB. "
                "If you trust it, raise max_unpacked_mb in the study."
            )

    def read(self, name: str, size: int = -1) -> bytes:
        try:
            with self._zip.open(self.entries[name]) as packed:
                return packed.read(size)
        except (*_DAMAGE, OSError) as error:
            raise self._damaged(name, error) from None

    def unpack(self, folder: Path) -> None:
        for name, entry in self.entries.items():
            target = folder / name
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with self._zip.open(entry) as packed, target.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
                target.chmod(0o755)  # most archives lack the modes that would mark a program
            except (*_DAMAGE, FileExistsError, NotADirectoryError, IsADirectoryError) as error:
                raise self._damaged(name, error) from None
            except OSError as error:
                raise unwritable(target, error) from error
        (folder / "resources").mkdir(exist_ok=True)

    def _safe_name(self, entry: zipfile.ZipInfo) -> str:
        """The entry's path from the FMU's folder; empty for a folder."""
        name = entry.filename
        if not entry.flag_bits & _UTF8_FLAG:
            with suppress(UnicodeError):  # many tools write UTF-8 without saying so
                name = name.encode("cp437").decode()
        if leaves_folder(name):
            raise self._escape(name)
        name = name.replace("\\", "/")
        return "" if name.endswith("/") else posixpath.normpath(name).removeprefix("./")

    def _follow_links(self) -> None:
        """A link unpacks as a copy of its target, so that nothing is ever written through one."""
        links = {}
        for name, entry in self.entries.items():
            if stat.S_ISLNK(entry.external_attr >> 16) and entry.file_size < 4096:
                text = self.read(name).decode(errors="replace")
                links[name] = posixpath.normpath(posixpath.join(posixpath.dirname(name), text))
                if leaves_folder(links[name]):
                    raise self._escape(name)
        for name, target in links.items():
            for _ in range(8):
                target = links.get(target, target)
            self.entries[name] = self.entries.get(target, self.entries[name])

    def _escape(self, name: str) -> InputError:
        return InputError(
            f"{self.file}: the entry {name!r} leads out of the FMU's folder. "
            "Do not use this file; export the FMU again."
        )

    def _damaged(self, name: str, error: Exception) -> InputError:
        cause = "it is encrypted" if "encrypted" in str(error) else error
        return InputError(
            f"{self.file}: the entry {name!r} cannot be unpacked ({cause}). "
            "Copy or export the FMU again."
        )


def leaves_folder(name: str) -> bool:
    """Whether a relative path would, on any system, name something outside its folder."""
    path = name.replace("\\", "/")
    return bool(re.match("/|[A-Za-z]:", path)) or ".." in path.split("/")


@contextmanager
def open_archive(file: Path, max_mb: float, name: str = "") -> Iterator[Archive]:
    """`name` is what messages call the file, if it is a worker's copy."""
    try:
        zipped = zipfile.ZipFile(file)
    except FileNotFoundError:
        raise InputError(f"{file}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Give an .fmu file.") from None
    except _DAMAGE:
        raise InputError(
            f"{file} is not a zip archive, as an FMU must be, or it is cut short. "
            "Copy or export the FMU again."
        ) from None
    with zipped:
        yield Archive(Path(name or file), zipped, max_mb)
