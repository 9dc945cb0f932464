"""An FMU's code, loaded into a worker.

One load serves all lanes. A function is looked up when it is first needed, as many FMUs lack some.
"""

import ctypes
import functools
import re
import shutil
import tempfile
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import fmpy

from cosim._fmu.program import Program
from fmu_models.reading.archive import open_archive
from fmu_models.reading.description import read_description
from neuralpi.common.errors import InputError

_P, _N, _D, _S = c_void_p, c_size_t, c_double, c_char_p
VECTORS = (
    "SetContinuousStates",
    "GetContinuousStates",
    "GetDerivatives",
    "GetContinuousStateDerivatives",
    "GetEventIndicators",
    "GetNominalsOfContinuousStates",
)
_COMMON = {name: [_P, _P, _N] for name in VECTORS} | {"SetTime": [_P, _D]}
# A function that is not listed takes the instance alone, or gets or sets variables.
_ARGUMENTS: dict[int, dict[str, Any]] = {
    2: _COMMON
    | {
        "Instantiate": [_S, c_int, _S, _S, _P, c_int, c_int],
        "SetupExperiment": [_P, c_int, _D, _D, c_int, _D],
        "DoStep": [_P, _D, _D, c_int],
        "GetDirectionalDerivative": [_P, _P, _N, _P, _N, _P, _P],
        "NewDiscreteStates": [_P, _P],
        "CompletedIntegratorStep": [_P, c_int, _P, _P],
        "GetBooleanStatus": [_P, c_int, _P],
        "GetRealStatus": [_P, c_int, _P],
    },
    3: _COMMON
    | {
        "InstantiateCoSimulation": [_S, _S, _S, *[c_bool] * 4, _P, _N, _P, _P, _P],
        "InstantiateModelExchange": [_S, _S, _S, c_bool, c_bool, _P, _P],
        "EnterInitializationMode": [_P, c_bool, _D, _D, c_bool, _D],
        "DoStep": [_P, _D, _D, c_bool, _P, _P, _P, _P],
        "GetDirectionalDerivative": [_P, _P, _N, _P, _N, _P, _N, _P, _N],
        "UpdateDiscreteStates": [_P] * 7,
        "CompletedIntegratorStep": [_P, c_bool, _P, _P],
        "GetNumberOfContinuousStates": [_P, _P],
        "GetNumberOfEventIndicators": [_P, _P],
    },
}
_ACCESS: dict[int, Any] = {2: [_P, _P, _N, _P], 3: [_P, _P, _N, _P, _N]}
_MISSING = re.compile(r"([^\s:]+): cannot open shared object file|Library not loaded: (\S+)")


class Library:
    """Unpacks the FMU under `folder`, and removes it again on `close`."""

    def __init__(self, program: Program, file: Path, folder: Path) -> None:
        self.program = program
        self.root = Path(tempfile.mkdtemp(prefix="fmu-", dir=folder)).absolute()
        self._loaded: list[ctypes.CDLL] = []
        self._functions: dict[str, Any] = {}
        self._file, self._reloads = file, 0
        self.is_corrupt = False
        """Set by a fatal status, after which no instance may be called."""
        try:
            with open_archive(file, program.max_unpacked_mb, program.name) as archive:
                archive.unpack(self.root)
            self.path = self._path = self._own_copy(program.binary(file))
            self._load(self._path)
        except BaseException:
            self.close()
            raise

    def function(self, name: str) -> Any:
        """The function `fmi2<name>` or `fmi3<name>`, with its argument types."""
        if name not in self._functions:
            version = self.program.version
            function = self._symbol(f"fmi{version}{name}")
            usual = _ACCESS[version] if name.startswith(("Get", "Set")) else [_P]
            function.argtypes = _ARGUMENTS[version].get(name, usual)
            result = c_void_p if name.startswith("Instantiate") else c_int
            function.restype = None if name == "FreeInstance" else result
            self._functions[name] = function
        return self._functions[name]

    def spelling(self, name: str) -> str | None:
        """Code that was meant for static linking has the model's identifier before each name."""
        spellings = (name, f"{self.program.identifier}_{name}")
        return next((one for one in spellings if hasattr(self._loaded[-1], one)), None)

    def variable_name(self, letter: str, reference: int) -> str | None:
        """Of a variable in a log message, where FMI 2 gives the first letter of its type."""
        return self._names.get((letter, reference))

    @functools.cached_property
    def _names(self) -> dict[tuple[str, int], str]:
        variables = read_description(self._file, self.program.max_unpacked_mb).variables
        is_typed = self.program.version == 2
        return {(v.type[0].lower() * is_typed, v.reference): v.name for v in reversed(variables)}

    def reload(self) -> None:
        """Load the code with fresh static data. A new name makes sure, as unloading may not."""
        self._unload()
        self._reloads += 1
        fresh = self._path.with_name(f"{self._reloads}-{self._path.name}")
        shutil.copy(self._path, fresh)
        self._path.with_name(f"{self._reloads - 1}-{self._path.name}").unlink(missing_ok=True)
        self._load(fresh)
        self.path, self.is_corrupt = fresh, False

    def close(self) -> None:
        self._unload()
        shutil.rmtree(self.root, ignore_errors=True)

    def _own_copy(self, binary: Path) -> Path:
        """A library from the cache goes where the FMU's own would be, beside its resources."""
        if not binary.is_absolute():
            return self.root / binary
        folder = self.root / "binaries" / fmpy.platform_tuple
        folder.mkdir(parents=True, exist_ok=True)
        return Path(shutil.copy(binary, folder / f"{self.program.identifier}{binary.suffix}"))

    def _load(self, path: Path, tried: frozenset[str] = frozenset()) -> None:
        try:
            self._loaded.append(ctypes.CDLL(str(path)))
            return
        except OSError as error:
            cause = " ".join(str(error).replace(f"{self.root}/", "").split())
        found = _MISSING.search(cause)
        needed = Path(found[1] or found[2]).name if found else path.name
        if needed == path.name:
            raise InputError(
                f"{self.program.name}: its binary cannot be loaded ({cause}). Export the FMU for "
                f"this system ({fmpy.platform_tuple}), with the libraries that it needs."
            )
        if needed in tried or not path.with_name(needed).is_file():
            raise InputError(
                f"{self.program.name} needs the shared library {needed}, which is not on this "
                "machine. Install it, add its folder to the library path (LD_LIBRARY_PATH), or "
                "export the FMU with its libraries included."
            )
        # Exporters put libraries beside the binary, often without telling the loader.
        self._load(path.with_name(needed), tried | {needed})
        self._load(path, tried | {needed})

    def _symbol(self, name: str) -> Any:
        if spelling := self.spelling(name):
            return getattr(self._loaded[-1], spelling)
        raise InputError(
            f"{self.program.name}: its binary lacks the function {name}. Export the FMU again."
        )

    def _unload(self) -> None:
        self._functions.clear()
        while self._loaded:
            fmpy.freeLibrary(self._loaded.pop()._handle)
