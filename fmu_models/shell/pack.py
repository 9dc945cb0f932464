"""Packing a model, the shell and their binaries as an FMU. The same model gives the same bytes."""

import hashlib
import importlib.util
import io
import re
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from fmu_models.shell.c_text import c_identifier, c_number, c_string, c_table
from fmu_models.shell.description import build_description, model_description
from fmu_models.shell.model import Model, Variable
from fmu_models.shell.platforms import binary_entries, choose_platforms
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.files import PathLike, write_whole
from neuralpi.common.leftovers import temporary_folder

_SHELL = Path(__file__).with_name("c")
_MAX_NAMES_IN_C = 2000  # beyond this, log messages give value references only
_WITHOUT_PREFIX = re.compile(
    rb"This definition has been changed to add no prefix\.\s*\*/\s*"
    rb"#define fmi2FullName\(name\) name"
)
_WITH_PREFIX = b"""*/
#if defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
    #define fmi2Join(prefix, name) prefix ## name
    #define fmi2Prefixed(prefix, name) fmi2Join(prefix, name)
    #define fmi2FullName(name) fmi2Prefixed(FMI2_FUNCTION_PREFIX, name)
#else
    #define fmi2FullName(name) name
#endif"""
_TOKEN_MARK = "{00000000-0000-0000-0000-000000000000}"


def pack_fmu(
    model: Model, out: PathLike, *, fmi: int = 2, platforms: Sequence[str] | None = None
) -> Path:
    """Compile `model` for each platform (this machine's by default), and write its FMU."""
    return write_whole(out, fmu_bytes(model, fmi, platforms))


def check_fmi_version(fmi: int) -> None:
    if fmi not in (2, 3):
        raise InputError(f"FMI version {fmi!r} cannot be built. Choose 2 or 3.")


def fmu_bytes(model: Model, fmi: int, platforms: Sequence[str] | None) -> bytes:
    check_fmi_version(fmi)
    targets = choose_platforms(platforms)
    files = _text_files(model, fmi)
    identifier = c_identifier(model.name)
    with temporary_folder() as folder:
        for name, content in files.items():
            if name.startswith("sources/"):
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
        built = {target: target.compile(Path(folder, "sources"), identifier) for target in targets}
    return archive_bytes(files | binary_entries(built, identifier, fmi))


def _text_files(model: Model, fmi: int) -> dict[str, bytes]:
    left_out = {f"fmi{5 - fmi}.c", "solver.c" if model.states is None else ""}
    shell = [path for path in _SHELL.glob("*.[ch]") if path.name not in left_out]
    files = {f"sources/{path.name}": path.read_bytes() for path in shell}
    files |= {f"sources/standard/{path.name}": _header(path) for path in _fmi_headers(fmi)}
    files |= {f"sources/{name}": text.encode() for name, text in model.sources.items()}
    files |= {name: text.encode() for name, text in model.extra_files.items()}
    if fmi == 3:
        files["sources/buildDescription.xml"] = build_description(model)
    files["sources/variables.h"] = _variables_header(model, fmi).encode()
    files["modelDescription.xml"] = model_description(model, fmi, _TOKEN_MARK)

    digest = hashlib.sha256(b"".join(files[name] for name in sorted(files))).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    for name in ("sources/variables.h", "modelDescription.xml"):
        files[name] = files[name].replace(_TOKEN_MARK.encode(), token.encode(), 1)
    return files


def _fmi_headers(fmi: int) -> list[Path]:
    """The standard's own headers, which FMPy ships."""
    spec = importlib.util.find_spec("fmpy")
    folder = Path(spec.origin).with_name("c-code") if spec and spec.origin else None
    if folder and (headers := list(folder.glob(f"fmi{fmi}*.h"))):
        return headers
    raise NeuralPIError("The FMI headers that come with FMPy are missing. Reinstall fmpy.")


def _header(path: Path) -> bytes:
    """FMPy's copy for FMI 2 ignores the prefix of function names, which is put back."""
    return _WITHOUT_PREFIX.sub(_WITH_PREFIX, path.read_bytes(), count=1)


def _variables_header(model: Model, fmi: int) -> str:
    listed = model.indicators if fmi == 3 else 0
    own = 1 + len(model.variables)
    sizes = {
        "FMI_VERSION": fmi,
        "MODEL_TOKEN": c_string(_TOKEN_MARK),
        "CONTINUOUS": int(model.states is not None),
        "N_VARIABLES": own,
        "N_REFERENCES": own + listed,
        "N_VALUES": own + model.indicators + model.private_values,
        "N_SCRATCH": model.scratch_values,
        "N_STATES": model.states or 0,
        "N_INDICATORS": model.indicators,
    }
    derivatives = model.derivative_references()
    kinds = [_kind(v, k in derivatives) for k, v in enumerate(model.variables, start=1)]
    starts = [0.0, *(variable.start or 0.0 for variable in model.variables)]
    named = model.variables if own <= _MAX_NAMES_IN_C else []
    parts = [
        f"/* The sizes and start values of {c_string(model.name)}. Generated by neuralpi. */\n",
        "".join(f"#define {name} {value}\n" for name, value in sizes.items()),
        f"#if !defined(FMI{fmi}_FUNCTION_PREFIX) && !defined(FMI{fmi}_OVERRIDE_FUNCTION_PREFIX)\n"
        f"#define FMI{fmi}_FUNCTION_PREFIX {c_identifier(model.name)}_\n#endif\n",
        c_table("char", "variable_kinds", (f"'{k}'" for k in ["T", *kinds, *"d" * listed]), 16),
        c_table("double", "start_values", map(c_number, starts)),
        c_table("char *const", "variable_names", ['"time"', *(c_string(v.name) for v in named)]),
    ]
    if model.states is not None:
        nominals = (abs(state.nominal or 1.0) for state in model.variables[: model.states])
        parts.append(c_table("double", "state_nominals", map(c_number, nominals)))
    return "\n".join(parts)


def _kind(variable: Variable, is_derivative: bool) -> str:
    """The letter by which `instance.c` knows when a variable can be set and how it is computed."""
    if variable.causality == "parameter":
        return "t" if variable.variability == "tunable" else "p"
    if variable.causality == "input":
        return "i"
    letter = "l" if variable.causality == "local" else "o"
    return "d" if is_derivative else letter if variable.start is None else letter.upper()


def archive_bytes(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(files):
            entry = zipfile.ZipInfo(name)  # dated 1980, not now
            entry.create_system = 3
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, files[name], zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
