"""The Lyapunov function: the plant's storage, plus the Bregman distances of r, q and ψ."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neuralpi.analysis.operating_points import OperatingPoint, operating_point
from neuralpi.analysis.responses import of_scenario, playable
from neuralpi.analysis.slopes import is_increasing
from neuralpi.common.arrays import Array
from neuralpi.study.schema import Study
from neuralpi.systems.functions import Curve, FixedFunction, Function
from neuralpi.systems.law import ControlLaw, EdgeFeedback
from neuralpi.systems.offers import Storage
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import defaults, prefixed, under
from neuralpi.tracing.ops import NUMPY, Signals

_FIXED_INTEGRALS: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x**2 / 2,
    "tanh": lambda x: np.logaddexp(x, -x),
    "cbrt": lambda x: 0.75 * np.abs(x) ** (4 / 3),
}
_FIXED_INVERSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x,
    "tanh": lambda x: np.arctanh(np.clip(x, -1, 1)),
    "cbrt": lambda x: x**3,
}
_SAMPLES_AT_ONCE = 256

PlantStorage = Callable[[Signals, Signals, Signals], Array]
"""As `Storage.storage`."""


def lyapunov(
    study: Study,
    law: ControlLaw,
    plant: PlantModel | None,
    number: int,
    y: Array,
    eta: Array,
    s: Array | None,
) -> Array | None:
    """V at each sample of a validation scenario, about the equilibrium after its last event.

    None where V is not defined, or does not follow from these signals.
    """
    if not (plant and isinstance(plant, Storage)) or s is None or not len(y):
        return None
    if (scenarios := playable(study, plant)).study is not study or not is_increasing(law):
        return None
    drawn = scenarios.of_validation([number])
    inputs = of_scenario(scenarios.at(drawn, max(0, len(y) - 2)), 0)
    with np.errstate(all="ignore"):
        known, start = plant.states_along(y, eta, inputs), plant.initial_state(NUMPY, inputs)
        states = prefixed("plant", known) | {"controller.s": s}
        end = prefixed("plant", start) | {name: x[-1] for name, x in states.items()}
        point = operating_point(plant, law, inputs, end) or operating_point(plant, law, inputs)
        if point is None:
            return None
        if law.derivative:
            y_ref = [scenarios.at(drawn, sample)["y_ref"] for sample in range(len(y))]
            states["controller.z"] = _derivative_filter(law, y, y_ref)
        parts = (
            {name: x[first : first + _SAMPLES_AT_ONCE] for name, x in states.items()}
            for first in range(0, len(y), _SAMPLES_AT_ONCE)
        )
        return np.concatenate([energy(plant.storage, law, point, part) for part in parts])


def energy(storage: PlantStorage, law: ControlLaw, point: OperatingPoint, states: Signals) -> Array:
    """V in these states of `ClosedLoop`. Gaps that the law feeds back must be a state, `eta`."""
    plant, own = under("plant", states), under("controller", states)
    total, acts = storage(plant, point.state, point.inputs), 1.0 if law.acts is None else law.acts
    if law.integrates:
        counted = 1.0 if law.consensus else acts
        total = total + (counted * _bregman(law.r, own["s"], point.controller["s"])).sum(axis=-1)
    if derivative := law.derivative:
        # The distance of q⁻¹ from z* to z is that of q from q⁻¹(z) to q⁻¹(z*).
        e, at_rest = (_inverse(derivative.q, z) for z in (own["z"], point.controller["z"]))
        lag = law.sample_time / -np.log1p(-derivative.pace)
        total = total + (acts * lag * _bregman(derivative.q, at_rest, e)).sum(axis=-1)
    if law.edge_feedback:
        total = total + _gap_energy(law.edge_feedback, plant["eta"], point.outputs["eta"]).sum(-1)
    return total


def _derivative_filter(law: ControlLaw, y: Array, y_ref: list[Array]) -> Array:
    """Its state, which a validation does not record. At the first sample it is where it starts."""
    filters = replace(law, integrates=False, consensus=None, edge_feedback=None)
    state, found = defaults(law.states), []
    for measured, wanted in zip(y, y_ref, strict=True):
        state = filters.step(NUMPY, state, {"y": measured, "y_ref": np.ravel(wanted)})[0]
        found.append(state["z"])
    return np.array([found[0], *found[:-1]])


def _gap_energy(feedback: EdgeFeedback, eta: Array, rest: Array) -> Array:
    x, x_rest = eta - feedback.rest, rest - feedback.rest
    if feedback.limit is None:
        return _bregman(feedback.psi, x, x_rest)
    ends = (_inverse(feedback.psi, np.full_like(rest, side * feedback.limit)) for side in (-1, 1))
    inside = np.clip(x, *ends)
    excess_force = feedback.force(NUMPY, eta) - feedback.force(NUMPY, rest)
    return _bregman(feedback.psi, inside, x_rest) + excess_force * (x - inside)


def _inverse(function: Function, value: Array) -> Array:
    if isinstance(function, FixedFunction):
        return _FIXED_INVERSES[function.name](value)
    assert isinstance(function, Curve)
    return Curve(function(NUMPY, function.knots.T).T, 1 / function.slopes)(NUMPY, value)


def _bregman(function: Function, x: Array, rest: Array) -> Array:
    """The integral of f − f(rest) from `rest` to `x`."""
    return _integral(function, x) - _integral(function, rest) - function(NUMPY, rest) * (x - rest)


def _integral(function: Function, x: Array) -> Array:
    if isinstance(function, FixedFunction):
        return _FIXED_INTEGRALS[function.name](x)
    assert isinstance(function, Curve)
    # Summed outward from zero, so that nothing large cancels near the equilibrium.
    middle = function.knots.shape[1] // 2
    drops = np.diff(function.slopes, axis=1) * function.knots**2 / 2
    below = -np.cumsum(drops[:, middle::-1], axis=1)[:, ::-1]
    constants = np.concatenate([below, np.cumsum(drops[:, middle:], axis=1)], axis=1)
    at = np.arange(len(function.knots)), function.piece(x)
    return (function.slopes[at] * x / 2 + function.intercepts[at]) * x + constants[at]
