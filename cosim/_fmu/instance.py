"""One instance of an FMU through its life cycle, in FMI 2 or 3."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from ctypes import addressof, byref, c_bool, c_char_p, c_double, c_int, c_uint
from pathlib import Path
from typing import Any

from cosim._fmu.library import Library
from cosim._fmu.messages import FMI3_LOGGER, Messages, status_name
from cosim._fmu.ports import Port
from fmu_models.reading.description import Variable

WARNING, DISCARD, FATAL = 1, 2, 4
_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3
Steps = Sequence[tuple[float, float]]
"""The start and the size of each step."""


class InstanceError(Exception):
    """Why an instance cannot go on, as the rest of a sentence that begins with its name."""

    def __init__(self, cause: str, may_retry: bool = False) -> None:
        super().__init__(cause)
        self.may_retry = may_retry


class EndRequest(InstanceError):
    """The FMU asks to end the simulation, having reached `time`."""

    def __init__(self, time: float) -> None:
        super().__init__("asked to end the simulation")
        self.time = time


class Instance:
    """A co-simulation instance. None is ever reset, as many FMUs cannot do that."""

    def __init__(self, library: Library) -> None:
        self.library, self.version = library, library.program.version
        self.messages = Messages(library.variable_name)
        self.name = f"instance{self.messages.number}"
        self.handle: int | None = None
        self.time = library.program.clock.fmu_time(0)
        self.worst_status = 0
        self._is_running = False
        self._flags, self._reached = [c_bool(), c_bool(), c_bool()], c_double()
        results: Any = (*self._flags, self._reached) if self.version == 3 else ()
        self._step_results = tuple(map(byref, results))

    def call(self, name: str, *arguments: Any) -> None:
        status = self.library.function(name)(self.handle, *arguments)
        if status and status != WARNING:
            raise self.refusal(name, status)

    def refusal(self, name: str, status: int) -> InstanceError:
        if status != DISCARD:
            self.worst_status = status
        self.library.is_corrupt |= status == FATAL
        return InstanceError(
            f"returned the status '{status_name(status)}' from fmi{self.version}{name}",
            may_retry=status == DISCARD,
        )

    def create(self) -> None:
        self.handle = self._instantiate()
        if not self.handle:
            raise InstanceError("could not be instantiated")

    def initialise(
        self, lane: int, ports: Sequence[Port], texts: Mapping[Variable, Sequence[str]]
    ) -> None:
        """`ports` hold the structural parameters, the other start values, and the inputs."""
        program = self.library.program
        labels = [[one for one in texts.items() if phase_of(one[0]) == k] for k in range(3)]

        def set_phase(phase: int) -> None:
            self.set(ports[phase], lane)
            for variable, values in labels[phase]:
                self._set_text(variable, values)

        if ports[0] or labels[0]:
            self.call("EnterConfigurationMode")
            set_phase(0)
            self.call("ExitConfigurationMode")
        self._configured()
        tolerance = program.tolerance
        experiment = (tolerance is not None, tolerance or 0.0, self.time, True, program.stop_time)
        if self.version == 2:
            self.call("SetupExperiment", *experiment)
        set_phase(1)
        self.call("EnterInitializationMode", *(experiment if self.version == 3 else ()))
        set_phase(2)
        self.call("ExitInitializationMode")
        self._is_running = True
        self._begin()

    def set(self, port: Port, lane: int) -> None:
        for block in port:
            self.call(f"Set{block.type}", *block.arguments[lane])

    def get(self, port: Port, lane: int) -> None:
        for block in port:
            self.call(f"Get{block.type}", *block.arguments[lane])

    def advance(self, inputs: Port, lane: int, steps: Steps) -> None:
        try:
            self._advance(inputs, lane, steps)
        except EndRequest as request:
            if not self.library.program.is_over(request.time):
                raise

    def free(self) -> None:
        """After an error only freeing is allowed, and after any instance's fatal one nothing."""
        if self.handle and self._is_running and not self.worst_status:
            self._call_at_the_end("Terminate")
        if self.handle:
            self._call_at_the_end("FreeInstance")
        self.handle = None

    def _call_at_the_end(self, name: str) -> None:
        if not self.library.is_corrupt:
            with suppress(InstanceError):
                self.call(name)

    def _instantiate(self) -> int | None:
        program, resources = self.library.program, self.library.root / "resources"
        name, token, logs = self.name.encode(), program.token.encode(), program.debug_logging
        if self.version == 2:
            uri = resource_uri(resources, program.tool)
            # The FMU may keep any of these pointers.
            self._texts, self._callbacks = (name, token, uri), self.messages.fmi2_callbacks()
            kind, callbacks = int(not program.integrated), addressof(self._callbacks)
            instantiate = self.library.function("Instantiate")
            return instantiate(name, kind, token, uri, callbacks, False, logs)
        self._texts = (name, token, os.fsencode(resources) + os.sep.encode())
        first, logger = (*self._texts, False, logs), (self.messages.number, FMI3_LOGGER)
        if program.integrated:
            return self.library.function("InstantiateModelExchange")(*first, *logger)
        # With neither event mode nor early return, the FMU handles its own events.
        return self.library.function("InstantiateCoSimulation")(
            *first, program.event_mode, False, None, 0, *logger, None
        )

    def _configured(self) -> None:
        """Called once the sizes of the FMU's arrays are settled."""

    def _begin(self) -> None:
        """Called as initialisation ends."""

    def _advance(self, inputs: Port, lane: int, steps: Steps) -> None:
        self.set(inputs, lane)
        for start, size in steps:
            self._step(start, size)

    def _step(self, start: float, size: float) -> None:
        self.time = start
        self._do_step(size)

    def _do_step(self, size: float) -> bool:
        """Returns whether an event is due."""
        try:
            return self._call_do_step(size)
        except InstanceError as error:
            if error.may_retry and self.library.program.is_over(self.time + size):
                self._ask_whether_it_ended()
            raise

    def _call_do_step(self, size: float) -> bool:
        self.call("DoStep", self.time, size, True, *self._step_results)
        if self._flags[1]:
            raise EndRequest(self._reached.value)
        return bool(self._flags[0])

    def _ask_whether_it_ended(self) -> None:
        """An FMI 2 FMU asks to end by discarding a step, which some do at their stop time."""
        if all(self.library.spelling(f"fmi2Get{kind}Status") for kind in ("Boolean", "Real")):
            ended, reached = c_int(), c_double(-math.inf)
            with suppress(InstanceError):
                self.call("GetBooleanStatus", _TERMINATED, byref(ended))
                self.call("GetRealStatus", _LAST_SUCCESSFUL_TIME, byref(reached))
            if ended and not self.worst_status:
                raise EndRequest(reached.value)

    def _set_text(self, variable: Variable, values: Sequence[str]) -> None:
        strings = (c_char_p * len(values))(*(value.encode() for value in values))
        counts = (len(values),) if self.version == 3 else ()
        self.call("SetString", byref(c_uint(variable.reference)), 1, strings, *counts)


def phase_of(variable: Variable) -> int:
    """When it is first set: 0 in configuration mode, 1 before initialisation, and 2 during it."""
    return {"structuralParameter": 0, "input": 2}.get(variable.causality, 1)


def resource_uri(folder: Path, tool: str) -> bytes:
    # FMUs of older OpenModelica versions do not decode %20, and abort; all take a plain path.
    if tool.startswith("OpenModelica") and "%" not in str(folder):
        return b"file:///" + os.fsencode(folder.as_posix().lstrip("/"))
    return folder.as_uri().encode()
