"""The paper's Lyapunov function: V = ½ Σ M e² + the Bregman distances of r and of the edges."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid

from neuralpi.analysis.equilibrium import Equilibrium, equilibrium, inverse
from neuralpi.analysis.slopes import is_increasing
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.functions import Curve, FixedFunction, Function
from neuralpi.systems.law import ControlLaw, EdgeFeedback
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY

_FIXED_INTEGRALS: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x**2 / 2,
    "tanh": lambda x: np.logaddexp(x, -x),
    "cbrt": lambda x: 0.75 * np.abs(x) ** (4 / 3),
}
_SAMPLES_AT_ONCE = 256


def lyapunov(
    study: Study, law: ControlLaw, number: int, y: Array, eta: Array, s: Array | None
) -> Array | None:
    """V at each sample of a validation scenario, about the equilibrium after its load step.

    None where V is not defined. A grid's angles are integrated from `y`, so `eta` may be empty.
    """
    plant = native_plant(study)
    if plant is None or s is None or not len(y) or not is_increasing(law):
        return None
    network = Network.of(plant)
    with np.errstate(all="ignore"):
        load = validation_scenarios(study, law.nodes, [number]).load[0]
        if (rest := equilibrium(network, law, load, s[-1])) is None:
            return None
        advance = cumulative_trapezoid(y - law.setpoint, dx=law.sample_time, axis=0, initial=0)
        values = []
        for first in range(0, len(y), _SAMPLES_AT_ONCE):
            part = slice(first, first + _SAMPLES_AT_ONCE)
            moved = network.edge_rate * NUMPY.differences(network.graph, advance[part])
            edges = eta[part] if eta.shape[1:] == moved.shape[1:] else network.initial_eta + moved
            values.append(energy(network, law, rest, y[part], edges, s[part]))
    return np.concatenate(values)


def energy(
    network: Network, law: ControlLaw, rest: Equilibrium, y: Array, eta: Array, s: Array
) -> Array:
    nodes = network.inertia * (y - law.setpoint) ** 2 / 2 + _bregman(law.r, s, rest.s)
    edges = np.zeros_like(eta)
    if network.coupling is not None:
        bend = np.cos(rest.eta) - np.cos(eta) - np.sin(rest.eta) * (eta - rest.eta)
        edges = network.coupling * bend
    elif law.edge_feedback:
        edges = _gap_energy(law.edge_feedback, eta, rest.eta)
    return nodes.sum(axis=-1) + edges.sum(axis=-1) / network.edge_rate


def _gap_energy(feedback: EdgeFeedback, eta: Array, rest: Array) -> Array:
    x, x_rest = eta - feedback.rest, rest - feedback.rest
    if feedback.limit is None:
        return _bregman(feedback.psi, x, x_rest)
    low, high = (
        inverse(lambda gap: feedback.psi(NUMPY, gap), np.full_like(rest, sign * feedback.limit))
        for sign in (-1, 1)
    )
    inside = np.clip(x, low, high)
    excess_force = feedback.force(NUMPY, eta) - feedback.force(NUMPY, rest)
    return _bregman(feedback.psi, inside, x_rest) + excess_force * (x - inside)


def _bregman(function: Function, x: Array, rest: Array) -> Array:
    """The integral of f − f(rest) from `rest` to `x`."""
    return _integral(function, x) - _integral(function, rest) - function(NUMPY, rest) * (x - rest)


def _integral(function: Function, x: Array) -> Array:
    if isinstance(function, FixedFunction):
        return _FIXED_INTEGRALS[function.name](x)
    assert isinstance(function, Curve)
    # Summed outward from zero, so that nothing large cancels near the equilibrium.
    middle = function.knots.shape[1] // 2
    total = np.where(x > 0, function.slopes[:, middle + 1], function.slopes[:, middle]) * x**2 / 2
    for index, (knot, change) in enumerate(
        zip(function.knots.T, np.diff(function.slopes).T, strict=True)
    ):
        side = np.sign(index - middle)
        total += side * change * np.maximum(side * (x - knot), 0) ** 2 / 2
    return total
