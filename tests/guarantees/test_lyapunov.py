from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from neuralpi import load_study
from neuralpi.analysis import lyapunov, operating_point
from neuralpi.analysis.lyapunov import energy
from neuralpi.analysis.passivity import LinearPlant
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import Derivative
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plants import native_model
from neuralpi.systems.system import prefixed
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY
from tests.guarantees.loops import GAINS, StateSpace, bent_curves, built_in


def inverse(curve, values):
    def miss(x, row):
        return curve(NUMPY, np.full(len(values), x))[row] - values[row]

    return np.array([brentq(miss, -10, 10, (row,), 1e-14) for row in range(len(values))])


def test_energy_is_the_integral_that_defines_it():
    plant, law = built_in("platoon", r=bent_curves(20, 2))
    feedback, q = replace(law.edge_feedback, psi=bent_curves(19, 1)), bent_curves(20, 3)
    derivative = Derivative(q, np.full(20, -np.expm1(-law.sample_time / 0.4)))
    law = replace(law, edge_feedback=feedback, derivative=derivative)
    point = operating_point(plant, law)
    random = np.random.default_rng(3)
    ds, deta, z = random.normal(0, 0.3, 20), random.normal(0, 1, 19), random.normal(0, 2, 20)
    s, eta = point.controller["s"], point.state["eta"]
    inverse_q = Curve(q(NUMPY, q.knots.T).T, 1 / q.slopes)
    assert inverse_q(NUMPY, z) == pytest.approx(inverse(q, z))

    def power(t):
        r = law.r(NUMPY, s + t * ds) - law.r(NUMPY, s)
        force = feedback.force(NUMPY, eta + t * deta) - feedback.force(NUMPY, eta)
        return r @ ds + force @ deta + 0.4 * inverse_q(NUMPY, t * z) @ z

    inertia = point.inputs["rho"] / point.inputs["kappa"]
    expected = quad(power, 0, 1, limit=500, epsrel=1e-5)[0] + inertia.sum() * 0.1**2 / 2
    states = prefixed("plant", {"y": np.full(20, 5.3), "eta": eta + deta})
    states |= prefixed("controller", {"s": s + ds, "z": z})
    assert energy(plant.storage, law, point, states) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("variant", ["plain", "derivative", "droop"])
def test_it_falls_at_the_rate_that_the_proof_gives(variant):
    dt, samples = 2e-4, 1500
    fine = {"controller.sample_time": dt, "controller.design": 1, "scenarios.load_time": 0}
    study = load_study("ne39", GAINS | fine)
    plant, q = native_model(study), bent_curves(10, 6)
    law = replace(untrained_law(study, 10), p=bent_curves(10, 4), r=bent_curves(10, 5), limit=None)
    if variant == "derivative":
        law = replace(law, derivative=Derivative(q, np.full(10, -np.expm1(-dt / 0.05))))
    law, scenarios = replace(law, integrates=variant != "droop"), ScenarioModel(study, plant)
    drawn = scenarios.of_validation([7])
    run = [x for _, x in ClosedLoop(plant, law, scenarios.events).simulate(drawn, samples)]
    y, s = (np.array([np.ravel(x[name]) for x in run]) for name in ("y", "s"))
    values = lyapunov(study, law, plant, 7, y, np.zeros((samples, 0)), s)
    at_rest = 60 - operating_point(plant, law, {"d": scenarios.at(drawn)["d"][0]}).outputs["y"]
    e = 60 - y
    drawn_off = plant.inputs["damping"].default * (e - at_rest)
    lost = ((e - at_rest) * (drawn_off + law.p(NUMPY, e) - law.p(NUMPY, at_rest))).sum()
    if law.derivative:
        z = np.array([np.ravel(x["z"]) for x in run])
        lagging = Curve(q(NUMPY, q.knots.T).T, 1 / q.slopes)(NUMPY, z)
        lost += ((e - lagging) * (q(NUMPY, e) - z)).sum()
    assert values[0] - values[-1] == pytest.approx(dt * lost, rel=1e-2)


def test_the_storage_of_a_linearisation_is_a_mass_and_a_spring():
    plant = StateSpace([[-0.05, -2], [1, 0]], [[0.5], [0]], [[1, 0]], 0.02)
    rest = {"x": np.zeros(2)}
    linear = LinearPlant(plant, rest, plant.completed(NUMPY, {}))
    assert linear.has_storage
    assert linear.storage({"x": np.eye(2)}, rest, {}) == pytest.approx([2 / 2, 4 / 2], rel=0.02)
