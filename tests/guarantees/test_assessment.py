import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import linprog

from neuralpi import InputError, load_study
from neuralpi.analysis import assess, check_equilibrium, lyapunov
from neuralpi.analysis.equilibrium import equilibrium
from neuralpi.analysis.existence import _least_gap_force
from neuralpi.analysis.lyapunov import energy
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.systems.functions import Curve
from neuralpi.systems.network import Network
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY

GAINS = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
SHORT = {"validation.duration": 6}


def statuses(name, overrides):
    study = load_study(name, GAINS | SHORT | overrides)
    return {g.name: g.status for g in assess(study, untrained_law(study, study.plant.nodes))}


def bent_curves(rows, seed):
    random = np.random.default_rng(seed)
    knots = np.tile([-0.3, -0.05, 0, 0.02, 0.2], (rows, 1))
    return Curve(knots, random.uniform(2, 20, (rows, 6)))


@pytest.mark.parametrize("design", [1, 2])
def test_everything_holds_for_a_sound_controller(design):
    assert set(statuses("ne39", {"controller.design": design}).values()) == {"holds"}


@pytest.mark.parametrize(
    ("overrides", "failing"),
    [
        ({"plant.damping": 0}, "Nodes are strictly passive"),
        ({"plant.actuator_lag": 0.02}, "Nodes are strictly passive"),
        ({"controller.kp": -1}, "p is increasing"),
        ({"controller.kp": 200}, "The sampled loop is stable at the equilibrium"),
        ({"controller.kp": 100}, "Delay margin"),
        ({"controller.kp": 1, "controller.ki": 3000}, "The Lyapunov function falls"),
        ({"controller.limit": 0.2}, "An equilibrium exists within the limits"),
        ({"plant.angle": [0] * 9 + [1.7]}, "Edges are increasing"),
    ],
)
def test_each_guarantee_can_fail(overrides, failing):
    assert statuses("ne39", overrides)[failing] == "fails"


def test_unknown_weights_are_not_checkable():
    found = {g.name: g.status for g in assess(load_study("ne39"), None)}
    assert found["Functions are increasing"] == found["Gain margin"] == "not checkable"


def test_an_edge_limit_below_the_need_is_refused_with_that_need():
    study = load_study("platoon")
    plant, weight = study.plant, np.array(study.cost.weight)
    need = np.array(plant.rho) * (5.2 - np.array(plant.preferred_speed))
    force = np.abs(np.cumsum(need.sum() / weight / (1 / weight).sum() - need)).max()
    check_equilibrium(load_study(study, {"controller.edge_limit": 1.01 * force}))
    with pytest.raises(InputError, match=re.escape(f"edge action of {force:.3g}")) as refusal:
        check_equilibrium(load_study(study, {"controller.edge_limit": 0.99 * force}))
    assert str(refusal.value).startswith("controller.edge_limit")


def test_lines_too_weak_for_the_load_are_refused():
    weak = [[i, i + 1, 0.05] for i in range(1, 10)]
    with pytest.raises(InputError, match="within ±90°"):
        check_equilibrium(load_study("ne39", {"plant.lines": weak}))


@pytest.mark.parametrize("seed", range(5))
def test_least_gap_force_matches_a_linear_programme(seed):
    need, limit = np.random.default_rng(seed).normal(size=8), np.full(8, 0.8)
    sums, ones = np.tril(np.ones((7, 8))), np.ones((7, 1))
    best = linprog(
        np.eye(9)[8],
        A_ub=np.block([[sums, -ones], [-sums, -ones]]),
        b_ub=np.concatenate([sums @ need, -sums @ need]),
        A_eq=[[1] * 8 + [0]],
        b_eq=[need.sum()],
        bounds=[(-0.8, 0.8)] * 8 + [(0, None)],
    )
    assert _least_gap_force(need[None], limit)[0] == pytest.approx(best.fun, abs=1e-9)


def test_energy_is_the_integral_that_defines_it():
    study = load_study("platoon")
    network, law = Network.of(study.plant), untrained_law(study, 20)
    feedback = replace(law.edge_feedback, psi=bent_curves(19, 1))
    law = replace(law, r=bent_curves(20, 2), edge_feedback=feedback)
    rest = equilibrium(network, law, np.zeros(20), np.zeros(20))
    random = np.random.default_rng(3)
    ds, deta = random.normal(0, 0.3, 20), random.normal(0, 1, 19)

    def power(t):
        r = law.r(NUMPY, rest.s + t * ds) - rest.r
        force = feedback.force(NUMPY, rest.eta + t * deta) - feedback.force(NUMPY, rest.eta)
        return r @ ds + force @ deta

    expected = quad(power, 0, 1, limit=500, epsrel=1e-5)[0] + network.inertia.sum() * 0.1**2 / 2
    found = energy(network, law, rest, np.full(20, 5.3), rest.eta + deta, rest.s + ds)
    assert found == pytest.approx(expected, rel=1e-4)


def test_lyapunov_function_falls_at_the_rate_that_the_proof_gives():
    fine = {"controller.sample_time": 2e-4, "controller.design": 1, "scenarios.load_time": 0}
    study = load_study("ne39", GAINS | fine)
    network, law = Network.of(study.plant), untrained_law(study, 10)
    law = replace(law, p=bent_curves(10, 4), r=bent_curves(10, 5))
    load, plant = validation_scenarios(study, 10, [7]).load[0], network.sampled(2e-4)
    state, s, rows = network.initial_state(1), np.zeros((1, 10)), []
    for _ in range(3000):
        rows.append((state.y[0], s[0]))
        after, actions = law.step(NUMPY, {"s": s}, {"y": state.y, "y_ref": 60.0})
        u, s = actions["u"], after["s"]
        state = plant.step(NUMPY, state, u, load)
    y, states = map(np.array, zip(*rows, strict=True))
    values = lyapunov(study, law, 7, y, np.zeros((3000, 0)), states)
    error = 60 - y
    lost = 2e-4 * (network.damping * error**2 + error * law.p(NUMPY, error)).sum()
    assert values[0] - values[-1] == pytest.approx(lost, rel=5e-3)
