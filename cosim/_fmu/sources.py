"""Compiling an FMU that comes with sources but with no binary for this machine."""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import fmpy

from fmu_models.reading.archive import leaves_folder, open_archive
from fmu_models.reading.description import SOURCE_SUFFIXES, Description
from neuralpi.common.cache import cached
from neuralpi.common.compiler import find_compiler, library_options, run_compiler
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.files import file_sha256
from neuralpi.common.leftovers import temporary_folder

_INCLUDE = re.compile(rb'^\s*#\s*include\s*["<]([^">\n]+)', re.MULTILINE)


@dataclass(frozen=True)
class Build:
    """Paths are relative to the FMU's `sources` folder."""

    name: str
    files: tuple[str, ...]
    """Empty where the description lists none."""
    includes: tuple[str, ...]
    definitions: tuple[str, ...]


def plan_build(description: Description, identifier: str) -> Build | None:
    configurations = description.model.buildConfigurations
    chosen = [one for one in configurations if one.modelIdentifier == identifier] or configurations
    if not description.has_sources:
        return None
    sets = chosen[0].sourceFileSets if chosen else []
    files = [(name or "").replace("\\", "/") for one in sets for name in one.sourceFiles]
    return Build(
        description.file.name,
        tuple(name for name in files if not name.endswith((".h", ".hpp"))),
        tuple((name or "").replace("\\", "/") for one in sets for name in one.includeDirectories),
        tuple(
            definition.name + ("" if definition.value is None else f"={definition.value}")
            for one in sets
            for definition in one.preprocessorDefinitions
            if definition.name and not definition.optional
        ),
    )


def cached_library(content: str, compile_in: Callable[[Path, str], None]) -> Path:
    """The library for this content, which `compile_in(folder, name)` makes if it is new."""

    def build(library: Path) -> None:
        with temporary_folder() as folder:
            compile_in(folder, library.name)
            shutil.copy(folder / library.name, library)

    name = f"library{fmpy.sharedLibraryExtension}"
    return cached("fmu", f"{content} {fmpy.platform_tuple}", name, build)


def helper_library(source: Path) -> Path:
    """One of our own C files, compiled."""

    def compile_in(folder: Path, name: str) -> None:
        options = ["-O2", "-std=c99", str(source), "-o", name, *library_options()]
        run_compiler([*find_compiler(), *options], folder)

    return cached_library(source.read_text(encoding="utf-8"), compile_in)


def compiled_library(build: Build, file: Path, max_mb: float) -> Path:
    for path in (*build.files, *build.includes):
        if leaves_folder(path):
            raise InputError(
                f"{build.name}: the source path {path!r} leads out of the FMU's folder. "
                "Do not use this file; export the FMU again."
            )

    def compile_in(folder: Path, name: str) -> None:
        with open_archive(file, max_mb) as archive:
            archive.unpack(folder)
        headers = Path(fmpy.__file__).with_name("c-code")
        files, includes = build.files, build.includes
        if not files:
            files, includes = _unlisted(folder / "sources")
        is_cpp = any(not source.endswith(".c") for source in files)
        command = [
            *find_compiler(),
            *("-O2", "-w"),
            *(f"-Isources/{path}" for path in (".", *includes)),
            f"-I{headers}",
            *(f"-D{definition}" for definition in build.definitions),
            *(f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX" for version in (2, 3)),
            *(f"sources/{source}" for source in files),
            *("-o", name, *library_options()),
            *["-lstdc++"] * is_cpp,
        ]
        try:
            run_compiler(command, folder)
        except NeuralPIError as error:
            lines = str(error).splitlines()
            cause = next((line for line in lines if "error" in line), lines[-1]).strip()
            guess = "" if build.files else " Its description lists none, so all were tried."
            raise InputError(
                f"{build.name} has no binary for {fmpy.platform_tuple}, and its sources do not "
                f"compile ({cause}).{guess} Export it with a binary for this platform."
            ) from None

    return cached_library(f"{file_sha256(file)} {build.files}", compile_in)


def _unlisted(folder: Path) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The source files that no other includes, and the folders that hold headers."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    sources = [path for path in files if path.suffix in SOURCE_SUFFIXES]
    headers = [path for path in files if path.suffix in (".h", ".hpp")]
    included = {
        Path(name.decode(errors="replace").replace("\\", "/")).name
        for path in (*sources, *headers)
        for name in _INCLUDE.findall(path.read_bytes())
    }
    return (
        tuple(path.relative_to(folder).as_posix() for path in sources if path.name not in included),
        tuple(sorted({path.parent.relative_to(folder).as_posix() for path in headers})),
    )
