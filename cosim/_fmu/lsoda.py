"""SciPy's LSODA in the place of CVode, which FMPy lacks for ARM Linux and for Intel Macs."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import LSODA

from cosim._fmu.instance import InstanceError
from neuralpi.common.arrays import Array

_Evaluate = Callable[[float, int, int], None]


class Lsoda:
    """Has the methods of `Cvode`. A discarded evaluation fails the step, with no second try."""

    def __init__(
        self, size: int, derivatives: _Evaluate, roots: int, indicators: _Evaluate, tolerance: float
    ) -> None:
        self.states: Array = np.zeros(size)
        self.scales: Array = np.ones(size)
        self._rates, self._indicators = _of_arrays(derivatives, size), _of_arrays(indicators, roots)
        self._tolerance = tolerance
        self._solver: LSODA | None = None

    def restart(self, time: float) -> None:
        self._time, self._solver = time, None

    def step(self, stop: float) -> tuple[float, bool]:
        if self._solver is None or self._solver.t_bound != stop:
            absolute = self._tolerance * np.where(self.scales > 0, self.scales, 1.0)
            start = (self._time, self.states.copy(), stop)
            self._solver = LSODA(self._rates, *start, rtol=self._tolerance, atol=absolute)
        solver, before = self._solver, self._indicators(self._time, self.states)
        with warnings.catch_warnings(action="ignore"):
            message = solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise InstanceError(f"could not be integrated (LSODA: {message or 'not finite'})")

        def has_crossed(time: float, states: Array) -> bool:
            now = self._indicators(time, states)
            return bool(((before != 0) & (np.sign(now) != np.sign(before))).any())

        early, self._time, self.states[:] = self._time, solver.t, solver.y
        if not has_crossed(solver.t, solver.y):
            return self._time, False
        between = solver.dense_output()
        while early < (middle := (early + self._time) / 2) < self._time:
            if has_crossed(middle, states := between(middle)):
                self._time, self.states[:] = middle, states
            else:
                early = middle
        return self._time, True

    def free(self) -> None:
        self._solver = None


def _of_arrays(evaluate: _Evaluate, size: int) -> Callable[[float, Array], Array]:
    def call(time: float, states: Array) -> Array:
        states, result = np.ascontiguousarray(states, float), np.zeros(size)
        if size:
            evaluate(time, states.ctypes.data, result.ctypes.data)
        return result

    return call
