"""The native step against SciPy's integration of the plants' equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from neuralpi import load_study
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY


def grid_outputs(plant, push, lag):
    inertia, damping, angle = map(np.array, (plant.inertia, plant.damping, plant.angle))
    b = np.zeros((10, 10))
    for i, j, value in plant.lines:
        b[i - 1, j - 1] = b[j - 1, i - 1] = value

    def flow(theta):
        return (b * np.sin(theta[:, None] - theta)).sum(axis=1)

    def rate(time, x):
        e, theta = x[:10], x[10:]
        u = push * (1 - np.exp(-time / lag)) if lag else push
        return np.r_[(flow(angle) + u - damping * e - flow(theta)) / inertia, 2 * np.pi * e]

    start = np.r_[np.zeros(10), angle]
    return 60 + solve_ivp(rate, (0, 2), start, rtol=1e-11, atol=1e-13).y[:10, -1]


def stepped(plant, push, sample_time):
    network = Network.of(plant)
    step, state = network.sampled(sample_time), network.initial_state(1)
    for _ in range(round(2 / sample_time)):
        state = step.step(NUMPY, state, push, 0.0)
    return state


@pytest.mark.parametrize("lag", [0.0, 0.1])
def test_the_grid_step_is_of_second_order(lag):
    plant, push = load_study("ne39", {"plant.actuator_lag": lag}).plant, np.linspace(-1, 1, 10)
    exact = grid_outputs(plant, push, lag)
    coarse, fine = (np.abs(stepped(plant, push, dt).y - exact).max() for dt in (0.01, 0.005))
    assert coarse < 1e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_the_platoon_step_follows_the_closed_form():
    plant, push = load_study("platoon").plant, np.linspace(-1, 1, 20)
    shift, state = push / plant.rho, stepped(plant, push, 0.02)
    travel = 2 * np.array(plant.preferred_speed) + shift * (1 + np.exp(-2))
    assert state.y[0] == pytest.approx(plant.preferred_speed + shift * (1 - np.exp(-2)), abs=1e-12)
    assert state.eta[0] == pytest.approx(2 - np.diff(travel), abs=1e-4)
