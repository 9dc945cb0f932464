"""The Modelica files that a build loads, and what tells when they have changed."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, file_sha256
from neuralpi.study.modelica_plant import PACKAGE_FILE, package_folder

_STANDARD_COMPANIONS = ("ModelicaServices", "Complex")


def outermost(source: Path) -> Path:
    """The file to load for `source`, which may be one of a package that is stored as a folder."""
    folder = package_folder(source)
    return folder / PACKAGE_FILE if folder else source.absolute()


def library_files(libraries: Sequence[PathLike]) -> list[Path]:
    """The top file of each library. A folder that is no package stands for the libraries in it."""
    files = []
    for library in map(Path, libraries):
        found = [library] if library.is_file() else _top_file(library) or _within(library)
        if not found:
            cause = "holds no Modelica library" if library.exists() else "no such library"
            raise InputError(
                f"{library}: {cause}. Give a .mo file, a folder with a {PACKAGE_FILE}, or a folder "
                "of such libraries."
            )
        files += [file.absolute() for file in found]
    names = set(map(_name, files))
    for standard in [file for file in files if _name(file) == "Modelica"]:
        beside = _within(_home(standard).parent)  # it is shipped with what it needs
        files += [file for file in beside if _name(file) in set(_STANDARD_COMPANIONS) - names]
    return list(dict.fromkeys(files))


def _top_file(path: Path) -> list[Path]:
    file = path if path.suffix == ".mo" else path / PACKAGE_FILE
    return [file] if file.is_file() else []


def _within(folder: Path) -> list[Path]:
    return [file for path in sorted(folder.glob("*")) for file in _top_file(path)]


def _home(file: Path) -> Path:
    return file.parent if file.name == PACKAGE_FILE else file


def _name(file: Path) -> str:
    """A folder's name may end in a version, as "Modelica 4.0.0" does."""
    return _home(file).name.removesuffix(".mo").partition(" ")[0]


def installed_folders() -> list[Path]:
    """Where OpenModelica finds a library that a model uses and nobody named.

    Its package manager's folder counts only once that has an index, or `omc` would download one.
    """
    listed = os.pathsep.join(os.environ.get(x, "") for x in ("OPENMODELICALIBRARY", "MODELICAPATH"))
    home = Path(os.environ.get("APPDATA") or Path.home()) / ".openmodelica" / "libraries"
    folders = [*(Path(entry).absolute() for entry in listed.split(os.pathsep) if entry), home]
    usable = [x for x in folders if x.is_dir() and (x != home or (x / "index.json").is_file())]
    return list(dict.fromkeys(usable))


def installed_files() -> list[Path]:
    return [file for folder in installed_folders() for file in _within(folder)]


def provides(files: Sequence[Path], name: str) -> bool:
    return name in map(_name, files)


def fingerprint(file: Path) -> list[tuple[str, str]]:
    """Changes with any file of the library: its Modelica, its tables and its C."""
    members = [file, *_files_under(file.parent / "Resources")]
    if file.name == PACKAGE_FILE:
        members = list(_package_files(file.parent))
    return [(x.relative_to(file.parent).as_posix(), _stamp(x)) for x in members]


def _package_files(folder: Path) -> Iterator[Path]:
    """Studies and run folders may lie in a package's folder, and are no part of it."""
    for path in sorted(folder.glob("*")):
        if (path / PACKAGE_FILE).is_file():
            yield from _package_files(path)
        elif path.name == "Resources":
            yield from _files_under(path)
        elif path.suffix in (".mo", ".order") and path.is_file():
            yield path


def _files_under(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _stamp(file: Path) -> str:
    try:
        status = file.stat()
        is_source = file.suffix == ".mo" or status.st_size < 2**16
        return file_sha256(file) if is_source else f"{status.st_size} {status.st_mtime_ns}"
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Check it.") from None
