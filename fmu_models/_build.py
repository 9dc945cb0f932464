"""Building an FMU from a Modelica file, cached by content."""

import contextlib
import functools
import gc
import hashlib
import json
import subprocess
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fmu_models.shell.pack import check_fmi_version, fmu_bytes
from fmu_models.shell.platforms import choose_platforms
from neuralpi.common.cache import cached
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, write_whole
from neuralpi.common.text import read_text
from neuralpi.common.version import __version__

MAX_SOURCE_BYTES = 4 * 2**20
_MAX_DESCRIPTION_BYTES = 2**29
_COMPILER_FOLDERS = ("_modelica", "shell", "library")


def build_fmu(
    source: PathLike,
    model: str,
    out: PathLike,
    *,
    fmi: int = 2,
    platforms: Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Path:
    """Compile the model named `model` in the Modelica file `source` into the FMU `out`.

    `fmi` is 2 or 3. `platforms` lists "linux64", "win64" or "darwin64"; None means this machine.
    `parameters` overrides parameters by name, with numbers or nested lists. Raises InputError,
    naming the line and the construct, for Modelica that cannot be built.
    """
    check_fmi_version(fmi)
    text = read_text(Path(source), MAX_SOURCE_BYTES)
    if Path(out).exists() and Path(out).samefile(source):
        raise InputError(f"{out} is the Modelica file itself. Give the FMU another name.")
    values = {str(name): value for name, value in (parameters or {}).items()}
    compilers = [(p.name, _identity(tuple(p.compiler()))) for p in choose_platforms(platforms)]

    def compile_into(file: Path) -> None:
        with _collector_paused():
            write_whole(file, _compile(text, str(source), model, values, fmi, platforms))

    recipe = _digest([_own_code(), text, model, fmi, compilers, values])
    return write_whole(out, cached("fmus", recipe, "model.fmu", compile_into).read_bytes())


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


def _compile(
    text: str,
    file: str,
    model: str,
    parameters: Mapping[str, Any],
    fmi: int,
    platforms: Sequence[str] | None,
) -> bytes:
    # Imported here, so that a cached build does not wait for the parser and SciPy.
    from fmu_models._modelica.lookup import find_model
    from fmu_models._modelica.parsing import parse
    from fmu_models._modelica.translation import translate

    try:
        translated = translate(find_model(parse(text, file), model), parameters)
    except RecursionError:
        raise InputError(
            f"{file}: '{model}' nests without end, or too deeply. Look for a class that holds "
            "itself, a recursive function, or a value that is defined through itself."
        ) from None
    metadata = {"model": model, "modelica_sha256": _digest([text, model, parameters])}
    return fmu_bytes(replace(translated, metadata=metadata), fmi, platforms)


def is_built_from(fmu: PathLike, source: Path, model: str, parameters: Mapping[str, Any]) -> bool:
    """Whether an FMU, of any FMI version and platforms, has these equations and values."""
    wanted = _digest([read_text(source, MAX_SOURCE_BYTES), model, parameters])
    try:
        with zipfile.ZipFile(fmu) as archive, archive.open("modelDescription.xml") as description:
            return wanted.encode() in description.read(_MAX_DESCRIPTION_BYTES)
    except Exception:  # a damaged archive can raise nearly anything
        return False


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


@functools.cache
def _identity(compiler: tuple[str, ...]) -> str:
    asked = subprocess.run(
        [*compiler, "--version"], capture_output=True, text=True, errors="replace"
    )
    return " ".join(compiler) + asked.stdout
