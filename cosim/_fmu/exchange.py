"""A model exchange instance, which CVode integrates from event to event."""

import math
from ctypes import byref, c_bool, c_double, c_int, c_size_t

from cosim._fmu.event_mode import EventInstance
from cosim._fmu.instance import EndRequest, InstanceError
from cosim._fmu.library import Library

try:
    from cosim._fmu.cvode import Cvode as Solver
except OSError:  # FMPy has no SUNDIALS for this machine
    from cosim._fmu.lsoda import Lsoda as Solver  # type: ignore[assignment]

DEFAULT_TOLERANCE = 1e-6
_MAX_SOLVER_STEPS = 100_000


class IntegratedInstance(EventInstance):
    """Held inputs jump at each sample, so each sample is an event and restarts the solver."""

    _solver: Solver

    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self._states, self._indicators = library.program.states, library.program.indicators
        self._derivatives = (
            "GetDerivatives" if self.version == 2 else "GetContinuousStateDerivatives"
        )

    def _configured(self) -> None:
        if self.version == 3:
            self._states = self._count("GetNumberOfContinuousStates")
            self._indicators = self._count("GetNumberOfEventIndicators")

    def _begin(self) -> None:
        # CVode needs a state even where the model has none; that one stays at zero.
        self._solver = Solver(
            max(self._states, 1),
            self._get_derivatives,
            self._indicators,
            self._get_indicators,
            self.library.program.tolerance or DEFAULT_TOLERANCE,
        )
        self._finish_event()

    def free(self) -> None:
        if hasattr(self, "_solver"):
            self._solver.free()
            del self._solver
        super().free()

    def _step(self, start: float, size: float) -> None:
        end = start + size
        for _ in range(_MAX_SOLVER_STEPS):
            # An event that the FMU's arithmetic puts a few bits after the end belongs to this step.
            # Our own controller's is its next sample, which waits for the next inputs.
            is_due = self._next_event <= end
            if _is_same_time(self._next_event, end):
                is_due = not self.library.program.is_own
            if self.time >= end and not is_due:
                return
            stop, is_root = self._next_event if is_due else end, False
            if stop > self.library.program.stop_time:  # by those few bits
                stop = self._next_event = self.library.program.stop_time
            if stop <= self.time or _is_same_time(stop, self.time):
                self.time = max(stop, self.time)
            else:
                self.time, is_root = self._solver.step(stop)
            self._move_to(self.time, self._solver.states.ctypes.data)
            if self._complete_step() or is_root or (is_due and self.time >= self._next_event):
                self.call("EnterEventMode")
                self._finish_event()
        raise InstanceError(
            f"needed more than {_MAX_SOLVER_STEPS:,} solver steps and events in one step"
        )

    def _complete_step(self) -> bool:
        flag = c_int if self.version == 2 else c_bool
        is_event, ends = flag(), flag()
        self.call("CompletedIntegratorStep", True, byref(is_event), byref(ends))
        if ends:
            raise EndRequest(self.time)
        return bool(is_event)

    def _finish_event(self) -> None:
        super()._finish_event()
        self.call("EnterContinuousTimeMode")
        if self._states:
            self.call("GetContinuousStates", self._solver.states.ctypes.data, self._states)
            self.call(
                "GetNominalsOfContinuousStates", self._solver.scales.ctypes.data, self._states
            )
        self._solver.restart(self.time)

    def _move_to(self, time: float, states: int) -> None:
        self.call("SetTime", time)
        if self._states:
            self.call("SetContinuousStates", states, self._states)

    def _get_derivatives(self, time: float, states: int, result: int) -> None:
        self._move_to(time, states)
        if self._states:
            self.call(self._derivatives, result, self._states)
        else:
            c_double.from_address(result).value = 0.0

    def _get_indicators(self, time: float, states: int, result: int) -> None:
        self._move_to(time, states)
        self.call("GetEventIndicators", result, self._indicators)

    def _count(self, function: str) -> int:
        count = c_size_t()
        self.call(function, byref(count))
        return count.value


def _is_same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-13)
