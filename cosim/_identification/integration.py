"""The cheapest way to step a plant's own equations that repeats what its FMU did."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from cosim._identification.experiments import Run, conduct
from cosim._identification.own_equations import EquationsUnderExperiment, OwnEquations
from neuralpi.common.arrays import Array
from neuralpi.systems.plants.equations import STATE, EquationPlant, Method
from neuralpi.tracing.jacobian import jacobian as derivative
from neuralpi.tracing.trace import trace

_TOLERANCES = (1e-3, 1e-2)
"""Of each output's range. A plant that switches within a sample may keep only the second."""
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_DENSE_STATES = 400
_STABLE_REACH = 2.0
"""Of a mode's rate times the step. Runge-Kutta is stable up to 2.8."""


def choose_method(own: OwnEquations, run: Run) -> EquationPlant | None:
    """None if no method is close enough at a bearable cost."""
    outputs, nodes = run[1].outputs, run[1].u.shape[2]
    ranges = np.nanmax(np.nanmax(outputs, axis=0) - np.nanmin(outputs, axis=0), axis=0)
    ranges[:nodes] = np.maximum(ranges[:nodes], 0.1 * ranges[:nodes].max())
    rounding = 1e-7 * np.nanmax(np.abs(outputs), axis=(0, 1)) + 1e-12
    start = EquationsUnderExperiment(own, own.plant(Method()))
    start.start(run[0], warm=False)
    for tolerance in _TOLERANCES:
        best, reached = None, start
        # The slopes at the start serve until a run has led to those at the operating point.
        for _ in range(2):
            for plant in _candidates(own, _jacobian(own, reached)):
                if best and plant.cost > best.cost:
                    break
                stepped = EquationsUnderExperiment(
                    own, plant, run[1], tolerance * ranges + rounding
                )
                if not any(conduct(stepped, run[0]).failures):
                    best, reached = plant, stepped
                    break
            if not best:
                break
        if best:
            return best
    return None


def _candidates(own: OwnEquations, jacobian: Array | None) -> list[EquationPlant]:
    return sorted(map(own.plant, _methods(own, jacobian)), key=lambda plant: plant.cost)


def _methods(own: OwnEquations, jacobian: Array | None) -> Iterator[Method]:
    fastest = 0.0 if jacobian is None else np.abs(np.linalg.eigvals(jacobian)).max()
    for substeps in _SUBSTEPS:
        if fastest * own.study.controller.sample_time <= _STABLE_REACH * substeps:
            yield Method(substeps)
        if jacobian is not None:
            yield Method(substeps, 2, jacobian)
    if jacobian is not None:
        yield Method(1, 1, jacobian)


@np.errstate(all="ignore")
def _jacobian(own: OwnEquations, at: EquationsUnderExperiment) -> Array | None:
    """Of the rates, in the first scenario."""
    if not 0 < len(own.equations.rates) <= _MOST_DENSE_STATES:
        return None
    plant, x = own.plant(Method()), np.atleast_2d(at.state[STATE])[0]
    inputs = {name: np.atleast_2d(value)[0] for name, value in at.inputs.items()}
    rates = trace(lambda ops, z: {STATE: plant.rates(ops, z[STATE], inputs)}, {STATE: len(x)})
    found = csr_array(derivative(rates, {STATE: x}, [STATE])[1]).toarray()
    return found if np.isfinite(found).all() else None
