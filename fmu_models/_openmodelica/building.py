"""A Modelica model to an FMU through OpenModelica."""

import contextlib
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fmu_models._modelica.bundled import LIBRARIES, file_name
from fmu_models._openmodelica import description, libraries
from fmu_models._openmodelica.script import OVERRIDES, checked_name, literal, run_script, version
from fmu_models.shell.c_text import c_identifier
from neuralpi.common.cache import cached
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.files import PathLike, file_sha256, write_whole
from neuralpi.common.leftovers import temporary_folder
from neuralpi.common.progress import Progress
from neuralpi.study.modelica_plant import PACKAGE_FILE

# The FMU's CVODE takes its tolerance from the model alone, and its default of 1e-6 is 0.06 mHz a
# step at 60 Hz. Without the flag below, the FMU would integrate by Euler's method.
_TOLERANCE = 1e-9
_FLAGS = "--fmiFlags=s:cvode"
_LONGEST_STEP = 0.002
_WRAPPER = "NeuralPIBuild"
_NOT_FOUND = re.compile(r"(?:Class|class|Variable|Function|import|Import) (\w+)\.\S+.* not found")


def build_with_openmodelica(
    omc: Path,
    source: Path,
    text: str,
    model: str,
    parameters: Mapping[str, Any],
    given_libraries: Sequence[PathLike],
    package: str | None,
    progress: Progress,
) -> Path:
    """The FMU in the cache. `source` holds `text`, and may be a copy of a file of `package`."""
    around = libraries.library_files([package] if package else [])
    top = around[0] if around and source.name == PACKAGE_FILE else libraries.outermost(source)
    files = [file for file in libraries.library_files(given_libraries) + around if file != top]
    available = [top, *files, *libraries.installed_files()]
    bundled = {name: x for name, x in LIBRARIES.items() if not libraries.provides(available, name)}
    changes = [f"{checked_name(k, OVERRIDES)} = {literal(v)}" for k, v in parameters.items()]

    def build_into(out: Path) -> None:
        progress(f"Compiling {model} with OpenModelica")
        name = checked_name(
            _full_name(source, text, model, len(available) > 1 or top.name == PACKAGE_FILE),
            str(source),
        )
        identifier = c_identifier(name.rpartition(".")[2])
        with temporary_folder() as folder:
            for library, file in bundled.items():  # found there if the model uses them
                shutil.copyfile(file, folder / f"{library}.mo")
            loaded = top
            if top == source.absolute() and top.name != PACKAGE_FILE and not _is_utf8(source):
                loaded = write_whole(folder / "source" / source.name, text)
            statements = [*_loading(files, loaded, text), *_building(name, identifier, changes)]
            shown = {
                x.resolve().as_posix(): str(source)
                for x in (source, folder / "source" / source.name)
            }
            try:
                run_script(
                    omc, statements, folder, libraries.installed_folders(), str(source), shown
                )
            except InputError as error:
                told = str(error).replace(_WRAPPER, name)
                raise InputError(told + _remedy(told, "Modelica" in bundled)) from None
            fmu, equations = folder / f"{identifier}.fmu", folder / f"{identifier}_info.json"
            if not fmu.is_file():
                raise NeuralPIError(
                    f"OpenModelica ({omc}) wrote no FMU for '{name}', and gave no reason. Check "
                    "that it is installed with a C compiler, CMake and zip."
                )
            write_whole(out, description.corrected(fmu, equations, name))

    own_code = [
        file_sha256(x) for x in (*sorted(Path(__file__).parent.glob("*.py")), *bundled.values())
    ]
    stamps = [libraries.fingerprint(file) for file in available]
    recipe = repr([own_code, version(omc), text, model, changes, stamps])
    return cached("fmus", recipe, file_name(model), build_into)


def _is_utf8(file: Path) -> bool:
    """OpenModelica reads nothing else."""
    content = file.read_bytes()
    return b"\0" not in content and content.decode(errors="replace").encode() == content


def _full_name(source: Path, text: str, model: str, may_be_elsewhere: bool) -> str:
    """With the packages around it, if the file shows them."""
    from fmu_models._modelica.lookup import find_model, full_name
    from fmu_models._modelica.parsing import parse

    try:
        root = parse(text, str(source))
    except (InputError, RecursionError):  # OpenModelica's grammar has the last word
        return model
    with contextlib.suppress(*[InputError] * may_be_elsewhere):
        return full_name(find_model(root, model))
    return model


def _loading(files: Sequence[Path], top: Path, text: str) -> list[str]:
    statements = [f"loadFile({literal(file.as_posix())}, uses = false)" for file in files]
    within = re.search(r"^\s*within\s+([\w.]+)\s*;", text, re.MULTILINE | re.ASCII)
    parts = within[1].split(".") if within and top.name != PACKAGE_FILE else []
    if parts and not libraries.provides(files, parts[0]):  # copied out of its package
        opening = "".join(f"package {part} " for part in parts)
        closing = "".join(f"end {part}; " for part in reversed(parts))
        statements.append(f"loadString({literal(opening + closing)})")
    # Among installed versions of a library, the model's `uses` annotation chooses.
    uses = literal(bool(libraries.installed_files()))
    return [*statements, f"loadFile({literal(top.as_posix())}, uses = {uses})"]


def _building(name: str, identifier: str, changes: Sequence[str]) -> list[str]:
    """The model is extended by one that holds the caller's values and our tolerance."""
    opening = f"model {_WRAPPER} extends .{name}({', '.join(changes)}); annotation(experiment("
    experiment = {
        "StartTime": "start",
        "StopTime": "stop",
        "Tolerance": f"min(tolerance, {_TOLERANCE})",
        "Interval": f"min(interval, {_LONGEST_STEP})",
    }
    settings = ' + ", " + '.join(
        f'"{key} = " + String({value}, significantDigits = 15)' for key, value in experiment.items()
    )
    wrapper = f"{literal(opening)} + {settings} + {literal(f')); end {_WRAPPER};')}"
    return [
        f"(start, stop, tolerance, count, interval) := getSimulationOptions({name})",
        f"loadString({wrapper}, {literal(OVERRIDES)})",
        f"setCommandLineOptions({literal(_FLAGS)})",
        f'buildModelFMU({_WRAPPER}, version = "2.0", fmuType = "me_cs", '
        f'fileNamePrefix = {literal(identifier)}, platforms = {{"static"}})',
    ]


def _remedy(errors: str, lacks_standard_library: bool) -> str:
    if not (missing := _NOT_FOUND.search(errors)):
        return ""
    what = f"If {missing[1]} is a library, give"
    if missing[1] == "Modelica" and lacks_standard_library:
        what = "The Modelica Standard Library is not installed. Give"
    return f"\n{what} its folder with --library, or in a study as plant.libraries."
