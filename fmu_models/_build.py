"""Building an FMU from a Modelica file, by our own compiler or OpenModelica. Builds are cached."""

import contextlib
import functools
import gc
import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fmu_models._marks import description_holds, is_our_build
from fmu_models._modelica.bundled import file_name
from fmu_models._modelica.faults import InvalidModelError, OutsideSubsetError
from fmu_models._openmodelica.script import HOW_TO_INSTALL, find_omc
from fmu_models.shell.pack import check_fmi_version, fmu_bytes
from fmu_models.shell.platforms import choose_platforms
from neuralpi.common.cache import cached
from neuralpi.common.compiler import NoCompilerError, compiler_version
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, refuse_foreign, write_whole
from neuralpi.common.progress import Progress, silent
from neuralpi.common.text import read_text
from neuralpi.common.version import __version__
from neuralpi.study.modelica_plant import package_folder

COMPILERS = ("auto", "builtin", "openmodelica")
MAX_SOURCE_BYTES = 4 * 2**20
_COMPILER_FOLDERS = ("_modelica", "shell", "library")
_LOG = logging.getLogger(__name__)


def build_fmu(
    source: PathLike,
    model: str,
    out: PathLike,
    *,
    fmi: int = 2,
    platforms: Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    compiler: str = "auto",
    libraries: Sequence[PathLike] = (),
    progress: Progress = silent,
) -> Path:
    """Compile a Modelica model into an FMU, and return the FMU's path.

    Args:
        source: the Modelica file.
        model: the model's name. The packages around it may be left out where that is unambiguous.
        out: the FMU to write. It may replace only one that neuralpi built.
        fmi: the FMI version, 2 or 3.
        platforms: names such as "linux64", "win64" or "aarch64-darwin". None means this machine.
        parameters: new values for parameters by name, as numbers or nested lists.
        compiler: "builtin", "openmodelica", or "auto" for the first of these that can build it.
        libraries: the Modelica libraries that the model uses, as files or folders.
        progress: is told when a compiler starts.

    Raises:
        InputError: with the file, the line and the cause, for Modelica that cannot be built.
    """
    if Path(out).exists() and Path(source).exists() and Path(out).samefile(source):
        raise InputError(f"{out} is the Modelica file itself. Give the FMU another name.")
    refuse_foreign(Path(out), is_our_build)
    values = {str(name): value for name, value in (parameters or {}).items()}
    listed = [libraries] if isinstance(libraries, str | os.PathLike) else list(libraries or ())
    request = Request(Path(source), model, values, compiler, listed, fmi, platforms)
    return write_whole(out, cached_fmu(request, progress).read_bytes())


@dataclass(frozen=True)
class Request:
    """The arguments of `build_fmu`."""

    source: Path
    model: str
    parameters: Mapping[str, Any]
    compiler: str = "auto"
    libraries: Sequence[PathLike] = ()
    fmi: int = 2
    platforms: Sequence[str] | None = None
    package: str | None = None
    """The folder of the package that `source` was copied out of."""


def cached_fmu(request: Request, progress: Progress) -> Path:
    check_fmi_version(request.fmi)
    if request.compiler not in COMPILERS:
        raise InputError(
            f"Unknown compiler '{request.compiler}'. Choose among {', '.join(COMPILERS)}."
        )
    choose_platforms(request.platforms)
    if request.libraries and request.compiler == "builtin":
        raise InputError(
            f"{request.source}: the built-in compiler reads no libraries. Leave them out, or leave "
            "the choice of the compiler open."
        )
    if request.libraries or request.compiler == "openmodelica":
        if obstacle := _obstacle_to_openmodelica(request):
            reason = "libraries need OpenModelica" if request.libraries else "no FMU was built"
            raise InputError(f"{request.source}: {reason}. {obstacle}")
        return _by_openmodelica(request, progress)
    try:
        return _by_own_compiler(request, progress)
    except (InvalidModelError, NoCompilerError):
        raise
    except InputError as error:
        refusal = error
    is_sound = isinstance(refusal, OutsideSubsetError) or _is_in_package(request)
    if obstacle := _obstacle_to_openmodelica(request):
        raise InputError(f"{refusal} {obstacle}") if is_sound else refusal
    _LOG.info("Trying OpenModelica, since %s", refusal)
    try:
        return _by_openmodelica(request, progress)
    except InputError as error:
        raise error if is_sound else refusal from None


def _is_in_package(request: Request) -> bool:
    return request.source.is_file() and bool(request.package or package_folder(request.source))


def _obstacle_to_openmodelica(request: Request) -> str:
    """What to do before OpenModelica can take the request, if anything."""
    if not find_omc():
        return f"For the whole language and its libraries, {HOW_TO_INSTALL}."
    if request.compiler == "builtin":
        return "To have OpenModelica build it, leave the choice of the compiler open."
    if request.fmi != 2 or not all(x.is_host for x in choose_platforms(request.platforms)):
        return "OpenModelica builds only FMI 2, for this machine. Leave out --fmi and --platforms."
    return ""


def _by_openmodelica(request: Request, progress: Progress) -> Path:
    from fmu_models._openmodelica.building import build_with_openmodelica

    omc, text = find_omc(), read_text(request.source)
    assert omc
    return build_with_openmodelica(
        omc,
        request.source,
        text,
        request.model,
        request.parameters,
        request.libraries,
        request.package,
        progress,
    )


def _by_own_compiler(request: Request, progress: Progress) -> Path:
    text = read_text(request.source, MAX_SOURCE_BYTES)
    platforms = choose_platforms(request.platforms)
    compilers = [(platform.name, _identity(tuple(platform.compiler()))) for platform in platforms]

    def compile_into(file: Path) -> None:
        progress(f"Compiling {request.model}")
        with _collector_paused():
            write_whole(file, _compile(text, request))

    recipe = _digest([_own_code(), text, request.model, request.fmi, compilers, request.parameters])
    return cached("fmus", recipe, file_name(request.model), compile_into)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A large model makes millions of objects that all stay alive; scanning them is wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(text: str, request: Request) -> bytes:
    # Imported here, so that a cached build does not wait for the parser and SciPy.
    from fmu_models._modelica.lookup import find_model
    from fmu_models._modelica.parsing import parse
    from fmu_models._modelica.translation import translate

    file, model, parameters = str(request.source), request.model, request.parameters
    try:
        translated = translate(find_model(parse(text, file), model), parameters)
    except RecursionError:
        raise InputError(
            f"{file}: '{model}' nests without end, or too deeply. Look for a class that holds "
            "itself, a recursive function, or a value that is defined through itself."
        ) from None
    metadata = {"model": model, "modelica_sha256": _digest([text, model, parameters])}
    return fmu_bytes(replace(translated, metadata=metadata), request.fmi, request.platforms)


def is_built_from(fmu: PathLike, source: Path, model: str, parameters: Mapping[str, Any]) -> bool:
    """Whether an FMU, of any FMI version and platforms, has these equations and values."""
    wanted = _digest([read_text(source, MAX_SOURCE_BYTES), model, parameters])
    return description_holds(fmu, wanted)


def _digest(recipe: list[Any]) -> str:
    return hashlib.sha256(json.dumps(recipe, sort_keys=True, default=_as_list).encode()).hexdigest()


def _as_list(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"parameters: {value!r} is not a value. Give numbers, or lists of them.")


@functools.cache
def _own_code() -> str:
    digest = hashlib.sha256(__version__.encode())
    package = Path(__file__).parent
    for path in sorted(x for name in _COMPILER_FOLDERS for x in (package / name).rglob("*")):
        if path.suffix in (".py", ".c", ".h", ".mo"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _identity(compiler: tuple[str, ...]) -> str:
    return " ".join(compiler) + compiler_version(compiler)
