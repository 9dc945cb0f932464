"""One instance of an FMU through its life cycle, in FMI 2 or 3."""

import os
from collections.abc import Mapping, Sequence
from ctypes import addressof, byref, c_bool, c_char_p, c_double, c_uint
from pathlib import Path
from typing import Any

from cosim._fmu.library import Library
from cosim._fmu.messages import FMI3_LOGGER, Messages, status_name
from cosim._fmu.ports import Port
from fmu_models.reading.description import Variable

WARNING, DISCARD, FATAL = 1, 2, 4
Steps = Sequence[tuple[float, float]]
"""The start and the size of each step."""


class InstanceError(Exception):
    """Why an instance cannot go on, as the rest of a sentence that begins with its name."""

    def __init__(self, cause: str, may_retry: bool = False) -> None:
        super().__init__(cause)
        self.may_retry = may_retry


class Instance:
    """A co-simulation instance. None is ever reset, as many FMUs cannot do that."""

    def __init__(self, library: Library) -> None:
        self.library, self.version = library, library.program.version
        self.messages = Messages()
        self.handle: int | None = None
        self.time = 0.0
        self.worst_status = 0
        self._is_running = False
        self._flags = [c_bool(), c_bool(), c_bool()]
        self._step_results = (*map(byref, self._flags), byref(c_double()))

    def call(self, name: str, *arguments: Any) -> None:
        if not 0 <= (status := self.library.function(name)(self.handle, *arguments)) <= WARNING:
            raise self.refusal(name, status)

    def refusal(self, name: str, status: int) -> InstanceError:
        if status != DISCARD:
            self.worst_status = status
        return InstanceError(
            f"returned the status '{status_name(status)}' from fmi{self.version}{name}",
            may_retry=status == DISCARD,
        )

    def create(self) -> None:
        program, resources = self.library.program, self.library.root / "resources"
        names = (f"instance{self.messages.number}".encode(), program.token.encode())
        if self.version == 2:
            self._callbacks = self.messages.fmi2_callbacks()  # the FMU may keep the pointer
            self._uri = _uri(resources, program.tool)
            self.handle = self.library.function("Instantiate")(
                names[0],
                0 if program.integrated else 1,
                names[1],
                self._uri,
                addressof(self._callbacks),
                False,
                program.debug_logging,
            )
        else:
            self._uri = os.fsencode(resources) + os.sep.encode()
            first = (*names, self._uri, False, program.debug_logging)
            logger = (self.messages.number, FMI3_LOGGER)
            if program.integrated:
                self.handle = self.library.function("InstantiateModelExchange")(*first, *logger)
            else:  # with neither event mode nor early return, the FMU handles its own events
                self.handle = self.library.function("InstantiateCoSimulation")(
                    *first, False, False, None, 0, *logger, None
                )
        self._names = names
        if not self.handle:
            raise InstanceError("could not be instantiated")

    def initialise(
        self, lane: int, ports: Sequence[Port], texts: Mapping[Variable, Sequence[str]]
    ) -> None:
        """`ports` hold the structural parameters, the other start values, and the inputs."""
        structure, starts, inputs = ports
        if structure:
            self.call("EnterConfigurationMode")
            self.set(structure, lane)
            self.call("ExitConfigurationMode")
        tolerance = self.library.program.tolerance
        experiment = (tolerance is not None, tolerance or 0.0, 0.0, False, 0.0)
        if self.version == 2:
            self.call("SetupExperiment", *experiment)
        self.set(starts, lane)
        self._set_texts({v: text for v, text in texts.items() if v.causality != "input"})
        self.call("EnterInitializationMode", *(experiment if self.version == 3 else ()))
        self.set(inputs, lane)
        self._set_texts({v: text for v, text in texts.items() if v.causality == "input"})
        self.call("ExitInitializationMode")
        self._is_running = True

    def set(self, port: Port, lane: int) -> None:
        for block in port:
            self.call(f"Set{block.type}", *block.arguments[lane])

    def get(self, port: Port, lane: int) -> None:
        for block in port:
            self.call(f"Get{block.type}", *block.arguments[lane])

    def advance(self, inputs: Port, lane: int, steps: Steps) -> None:
        self.set(inputs, lane)
        results = self._step_results if self.version == 3 else ()
        for self.time, size in steps:
            self.call("DoStep", self.time, size, True, *results)
            if self._flags[1]:
                raise InstanceError("asked to end the simulation")

    def free(self) -> None:
        """After an error only freeing is allowed, and after a fatal one not even that."""
        handle, self.handle = self.handle, None
        if handle and self.worst_status != FATAL:
            if self._is_running and not self.worst_status:
                self.library.function("Terminate")(handle)
            self.library.function("FreeInstance")(handle)

    def _set_texts(self, texts: Mapping[Variable, Sequence[str]]) -> None:
        for variable, values in texts.items():
            strings = (c_char_p * len(values))(*(value.encode() for value in values))
            counts = (len(values),) if self.version == 3 else ()
            self.call("SetString", byref(c_uint(variable.reference)), 1, strings, *counts)


def _uri(folder: Path, tool: str) -> bytes:
    # FMUs of older OpenModelica versions do not decode %20, and abort; all take a plain path.
    if tool.startswith("OpenModelica") and "%" not in str(folder):
        return b"file:///" + os.fsencode(folder.as_posix().lstrip("/"))
    return folder.as_uri().encode()
