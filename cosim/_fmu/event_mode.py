"""Instances whose events the master handles: all of model exchange, and some of FMI 3's others."""

import math
from ctypes import byref, c_bool, c_double

from fmpy.fmi2 import fmi2EventInfo

from cosim._fmu.instance import EndRequest, Instance, InstanceError, Steps
from cosim._fmu.ports import Port

_MAX_ITERATIONS = 1000


class EventInstance(Instance):
    """Inputs are set in event mode, where outputs follow them without a step."""

    _next_event = math.inf

    def _advance(self, inputs: Port, lane: int, steps: Steps) -> None:
        if inputs:
            self.call("EnterEventMode")
            self.set(inputs, lane)
            self._finish_event()
        for start, size in steps:
            self._step(start, size)

    def _finish_event(self) -> None:
        if all(self._update_discrete_states() for _ in range(_MAX_ITERATIONS)):
            raise InstanceError(f"did not settle in {_MAX_ITERATIONS:,} iterations of an event")

    def _update_discrete_states(self) -> bool:
        """Returns whether another iteration is needed."""
        if self.version == 2:
            info = fmi2EventInfo()
            self.call("NewDiscreteStates", byref(info))
            again, ends = info.newDiscreteStatesNeeded, info.terminateSimulation
            self._next_event = info.nextEventTime if info.nextEventTimeDefined else math.inf
        else:
            flags, time = [c_bool() for _ in range(5)], c_double()
            self.call("UpdateDiscreteStates", *map(byref, flags), byref(time))
            again, ends = flags[:2]
            self._next_event = time.value if flags[4] else math.inf
        if ends:
            raise EndRequest(self.time)
        if not self._next_event > self.time:  # some FMUs go on reporting the event just handled
            self._next_event = math.inf
        return bool(again)


class EventModeInstance(EventInstance):
    """Co-simulation in FMI 3 with `eventModeUsed`."""

    def _begin(self) -> None:
        self._finish_event()

    def _step(self, start: float, size: float) -> None:
        self.time = start
        needs_event = self._do_step(size)
        self.time = start + size
        if needs_event:
            self.call("EnterEventMode")
            self._finish_event()

    def _finish_event(self) -> None:
        super()._finish_event()
        self.call("EnterStepMode")
