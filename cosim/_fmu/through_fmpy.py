"""Instances that FMPy's own classes create, set, step and read.

They share the order of calls with our others, but no binding, buffer or loop. The solver of model
exchange is ours in both.
"""

import functools
from ctypes import POINTER, byref, c_double, cast
from types import SimpleNamespace
from typing import Any

from fmpy import fmi1, fmi2, fmi3

from cosim._fmu.instance import EndRequest, Instance, resource_uri
from cosim._fmu.library import VECTORS, Library
from cosim._fmu.ports import Port


class _Symbols:
    """The library as FMPy sees it. FMPy asks for every function, and knows of no prefix."""

    def __init__(self, library: Library, dll: Any) -> None:
        self._library, self._dll, self._handle = library, dll, dll._handle

    def __getattr__(self, name: str) -> Any:
        spelling = self._library.spelling(name)
        return self._dll[spelling] if spelling else SimpleNamespace()


class _Loaded:
    """Has one of FMPy's classes use the binary that `Library` chose, in whichever folder."""

    dll: Any

    def __init__(self, library: Library, name: str) -> None:
        self._library, program = library, library.program
        fmi1._FMU.__init__(
            self, program.token, program.identifier, str(library.root), name, str(library.path)
        )

    def _loadFunctions(self) -> None:
        self.dll = _Symbols(self._library, self.dll)
        fmi1._FMU._loadFunctions(self)

    def _call(self, name: str, *arguments: Any) -> Any:
        self._library.function(name[len("fmi2") :])  # names one that is missing
        return fmi1._FMU._call(self, name, *arguments)


@functools.cache
def _fmpy_class(version: int, integrated: bool) -> type:
    name = f"FMU{version}{'Model' if integrated else 'Slave'}"  # FMPy reads the version off it
    return type(name, (_Loaded, getattr(fmi2 if version == 2 else fmi3, name)), {})


def through_fmpy(kind: type[Instance]) -> type[Instance]:
    return type(f"Fmpy{kind.__name__}", (_FmpyCalls, kind), {})


class _FmpyCalls(Instance):
    _fmu: Any = None

    def call(self, name: str, *arguments: Any) -> None:
        if name in VECTORS:
            arguments = (cast(arguments[0], POINTER(c_double)), arguments[1])
        self._checked(f"fmi{self.version}{name}", self.handle, *arguments)

    def set(self, port: Port, lane: int) -> None:
        for block in port:
            references, values = block.references.tolist(), block.values[lane].tolist()
            self._checked(f"set{block.type}", references, values)

    def get(self, port: Port, lane: int) -> None:
        for block in port:
            count = (block.values.shape[1],) if self.version == 3 else ()
            references = block.references.tolist()
            block.values[lane] = self._checked(f"get{block.type}", references, *count)

    def free(self) -> None:
        super().free()
        if self._fmu:
            self._fmu.freeLibrary()
            self._fmu = None

    def _instantiate(self) -> int | None:
        program = self.library.program
        self._fmu = fmu = _fmpy_class(self.version, program.integrated)(self.library, self.name)
        options: dict[str, Any] = {"loggingOn": program.debug_logging}
        if self.version == 3:
            options["logMessage"] = lambda _environment, *line: self.messages.keep(*line)
            options |= {"eventModeUsed": True} if program.event_mode else {}
        else:
            options["callbacks"] = self._callbacks = self.messages.fmi2_callbacks()
            resources = self.library.root / "resources"
            if (uri := resource_uri(resources, program.tool)) != resources.as_uri().encode():
                self._texts = (self.name.encode(), program.token.encode(), uri)
                rest = (byref(self._callbacks), False, program.debug_logging)
                kind = int(not program.integrated)
                fmu.component = fmu.fmi2Instantiate(self._texts[0], kind, *self._texts[1:], *rest)
                return fmu.component
        try:
            fmu.instantiate(**options)
        except Exception as error:
            if type(error) is not Exception:  # FMPy's own, for a null pointer, is nothing narrower
                raise
        return fmu.component

    def _call_do_step(self, size: float) -> bool:
        results = self._checked("doStep", self.time, size)
        if self.version == 2:
            return False
        needs_event, ends, _, reached = results
        if ends:
            raise EndRequest(reached)
        return needs_event

    def _checked(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._fmu, method)(*arguments)
        except fmi1.FMICallException as error:
            raise self.refusal(error.function[len("fmi2") :], error.status) from None
