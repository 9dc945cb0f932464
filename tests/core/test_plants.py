"""The native plants' steps against SciPy's integration of their equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from neuralpi import load_study
from neuralpi.systems.plants import native_model
from neuralpi.tracing.ops import NUMPY


def grid_outputs(plant, push, lag, governed):
    inertia, damping, angle = map(np.array, (plant.inertia, plant.damping, plant.angle))
    b = np.zeros((10, 10))
    for i, j, value in plant.lines:
        b[i - 1, j - 1] = b[j - 1, i - 1] = value

    def flow(theta):
        return (b * np.sin(theta[:, None] - theta)).sum(axis=1)

    def rate(time, x):
        e, theta, valve, reheat = x.reshape(4, 10)
        u = push * (1 - np.exp(-time / lag)) if lag else push
        power = flow(angle) + 0.3 * valve + 0.7 * reheat + u - damping * e - flow(theta)
        turbines = (-governed * 2 * inertia * e - valve) / 0.2, (valve - reheat) / 7
        return np.concatenate([power / inertia, 2 * np.pi * e, *turbines])

    start = np.r_[np.zeros(10), angle, np.zeros(20)]
    return 60 + solve_ivp(rate, (0, 2), start, rtol=1e-11, atol=1e-13).y[:10, -1]


def stepped(study, model, push, sample_time):
    plant = native_model(load_study(study, {"controller.sample_time": sample_time}), model)
    inputs = plant.completed(NUMPY, {"u": push})
    state = plant.initial_state(NUMPY, inputs)
    for _ in range(round(2 / sample_time)):
        state, _ = plant.step(NUMPY, state, inputs)
    return state


@pytest.mark.parametrize(("model", "lag"), [("nominal", 0.0), ("nominal", 0.1), ("detailed", 0.1)])
def test_the_grid_step_is_of_second_order(model, lag):
    study, push = load_study("ne39", {"plant.actuator_lag": lag}), np.linspace(-1, 1, 10)
    exact = grid_outputs(study.plant, push, lag, model == "detailed")
    coarse, fine, slow = (
        np.abs(stepped(study, model, push, dt)["y"] - exact).max() for dt in (0.01, 0.005, 1.0)
    )
    assert coarse < 1e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert slow < 1e-3  # in steps of the plant's own


def test_the_platoon_step_follows_the_closed_form():
    study, push = load_study("platoon"), np.linspace(-1, 1, 20)
    plant, state = study.plant, stepped(study, "nominal", push, 0.02)
    shift = push / plant.rho
    travel = 2 * np.array(plant.preferred_speed) + shift * (1 + np.exp(-2))
    assert state["y"] == pytest.approx(plant.preferred_speed + shift * (1 - np.exp(-2)), abs=1e-12)
    assert state["eta"] == pytest.approx(2 - np.diff(travel), abs=1e-4)


def test_the_detailed_platoon_step_is_of_second_order():
    study, push = load_study("platoon", {"validation.detail.drag": 0.02}), np.linspace(-1, 1, 20)
    preferred = np.array(study.plant.preferred_speed)

    def rate(_, x):
        y, thrust = x.reshape(2, 20)
        demand = preferred - y + push / study.plant.rho
        return np.r_[thrust - 0.02 * (y**2 - preferred**2), (demand - thrust) / 0.2]

    exact = solve_ivp(rate, (0, 2), np.r_[preferred, 0 * push], rtol=1e-11, atol=1e-13).y[:20, -1]
    coarse, fine = (
        np.abs(stepped(study, "detailed", push, dt)["y"] - exact).max() for dt in (0.02, 0.01)
    )
    assert coarse < 2e-4
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
