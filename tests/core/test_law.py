import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from neuralpi import load_study
from neuralpi.systems.dispatch import optimal_dispatch
from neuralpi.systems.functions import Curve
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plants import native_model
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY

GAINS = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}


def cheapest(total, weight, power, lower, upper):
    return minimize(
        lambda w: weight @ w**power,
        np.zeros(len(weight)),
        jac=lambda w: power * weight * w ** (power - 1),
        bounds=list(zip(lower, upper, strict=True)),
        constraints={"type": "eq", "fun": lambda w: w.sum() - total},
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


def test_a_curve_is_the_integral_of_its_slopes():
    curve = Curve(np.array([[-2.0, -1, 0, 1, 3]]), np.array([[1.0, 2, 3, 4, 5, 6]]))
    x = np.array([[-3.0], [-2], [-0.5], [0], [1], [2], [4]])
    assert curve(NUMPY, x)[:, 0] == pytest.approx([-6, -5, -1.5, 0, 4, 9, 20])


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([2, 4, 6]), st.floats(0.3, 0.95), st.booleans())
def test_dispatch_is_the_optimum_within_the_limits(seed, power, share, negative):
    weight, limit = np.random.default_rng(seed).uniform(0.3, 2, (2, 6))
    total = share * limit.sum() * (-1 if negative else 1)
    problem = total, weight, power, -limit, limit
    assert optimal_dispatch(*problem) == pytest.approx(cheapest(*problem), abs=1e-4)


@pytest.mark.parametrize("total", [-4.0, -0.5, 0.0, 0.1, 0.6, 2.0, 9.0])
def test_dispatch_keeps_to_any_range(total):
    weight = np.array([1.0, 2.0, 0.5, 1.5, 1.0, 3.0])
    lower = np.array([0.0, 0.4, -np.inf, 0.0, -1.0, -2.0])
    upper = np.array([1.0, 0.7, 0.2, 0.0, np.inf, -0.3])
    problem = total, weight, 2, lower, upper
    assert optimal_dispatch(*problem) == pytest.approx(cheapest(*problem), abs=1e-5)


def test_the_loop_finds_the_optimum_with_some_actions_at_their_limit():
    limit = np.array([0.05, 0.1] + [1.0] * 8)
    study = load_study("ne39", GAINS | {"controller.limit": limit})
    loop = ClosedLoop(native_model(study), untrained_law(study, 10))
    *_, (_, last) = loop.simulate({"d": np.eye(10)[[4]] * 2}, 6000)
    w = last["w"]
    best = cheapest(2, np.array(study.cost.weight), 4, -limit, limit)
    assert w[0] == pytest.approx(best, abs=1e-5)
    assert w[0, :2] == pytest.approx(limit[:2])


@pytest.mark.parametrize("design", [1, 2])
def test_the_integrator_does_not_wind_up(design):
    law = untrained_law(load_study("ne39", GAINS | {"controller.design": design}), 10)
    s, history = law.initial_state(NUMPY, {}), []
    for _ in range(4000):
        s, actions = law.step(NUMPY, s, {"y": np.full(10, 59.98), "y_ref": 60.0})
        history.append(s["s"])
    assert actions["w"] == pytest.approx(law.limit, abs=0.01)
    assert history[-1] == pytest.approx(history[2000], abs=1e-3)
