"""Margins against python-control, and against runs just inside and just outside them."""

from collections import deque

import control
import numpy as np
import pytest

from neuralpi import load_study
from neuralpi.analysis import LinearLoop, operating_point
from neuralpi.systems.law import Derivative
from neuralpi.systems.plants import native_model
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY
from tests.guarantees.loops import GAP_FEEDBACK, StateSpace, built_in, pi

DT = 0.05
SINGLE = {
    "lag": (([[-1]], [[2]], [[1]]), 2, 3),
    "integrator with a lag": (([[0, 1], [0, -4]], [[0], [4]], [[1, 0]]), 1.5, 0.4),
    "three lags": (([[-1, 1, 0], [0, -2, 2], [0, 0, -3]], [[0], [0], [3]], [[1, 0, 0]]), 1.2, 0.6),
    "inverse response": (([[-1, 0], [0, -4]], [[2], [-4]], [[1, 1]]), 0.3, 0.3),
    "unstable": (([[0.5]], [[1]], [[1]]), 2, 0.5),
    "resonance": (([[-1, 0, 0], [0, 0, 9], [0, -9, -0.1]], [[1], [0], [0.4]], [[1, 0, 1]]), 1, 1),
}
NETWORKS = {
    "grid": ("ne39", {}),
    "grid, design 1": ("ne39", {"controller.design": 1}),
    "grid with lag": ("ne39", {"plant.actuator_lag": 0.03}),
    "grid, marginal costs": ("ne39", {"controller.message": "marginal_cost"}),
    "platoon": ("platoon", GAP_FEEDBACK),
}


def linear_loop(plant, law, delay=0, inputs=None):
    return LinearLoop(plant, law, operating_point(plant, law, inputs), delay)


def open_loop(matrices, kp, ki, delay):
    z = control.tf([1, 0], [1], DT)
    plant = control.c2d(control.ss(*matrices, 0), DT)
    return plant * control.ss((kp + ki * DT / (z - 1)) / z**delay)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("case", SINGLE)
def test_a_single_loop_has_the_margins_of_python_control(case, delay):
    matrices, kp, ki = SINGLE[case]
    loop = linear_loop(StateSpace(*matrices, DT, substeps=16), pi(kp, ki, DT), delay)
    theirs, ours = open_loop(matrices, kp, ki, delay), loop.margins()
    assert loop.spectral_radius() == pytest.approx(np.abs(control.feedback(theirs).poles()).max())
    omega = np.geomspace(1e-2, np.pi / DT * (1 - 1e-9), 3000)
    gains, phases, _, _, at, _ = control.stability_margins(control.frd(theirs, omega), True)
    if (nyquist := theirs(-1).real) < 0:  # a crossing that python-control leaves out
        gains = np.append(gains, -1 / nyquist)
    assert ours.gain_db == pytest.approx(20 * np.log10(gains[gains > 1].min()), abs=0.01)
    lower = -20 * np.log10(gains[gains < 1].max()) if (gains < 1).any() else np.inf
    assert ours.gain_reduction_db == pytest.approx(lower, abs=0.01)
    assert ours.phase_degrees == pytest.approx(np.abs(phases).min(), abs=0.05)
    assert ours.delay_seconds == pytest.approx((np.radians(phases % 360) / at).min(), rel=2e-3)


def test_coupled_nodes_have_the_least_margins_of_their_modes():
    coupling = np.array([[2.0, 1.0], [1.0, 2.0]])
    ours = linear_loop(StateSpace(-np.eye(2), coupling, np.eye(2), DT), pi([1, 1], [2, 2], DT), 1)
    omega = np.geomspace(1e-2, 60, 2000)
    modes = [control.frd(open_loop(([[-1]], [[b]], [[1]]), 1, 2, 1), omega) for b in (1, 3)]
    gain, phase = np.min([control.margin(mode)[:2] for mode in modes], axis=0)
    assert ours.margins().gain_factor == pytest.approx(gain, rel=1e-3)
    assert ours.margins().phase_degrees == pytest.approx(phase, abs=0.05)


@pytest.mark.parametrize("case", NETWORKS)
def test_a_network_has_a_pole_on_the_circle_at_its_phase_margin(case):
    plant, law = built_in(*NETWORKS[case])
    loop = linear_loop(plant, law, inputs={"d": np.linspace(0, 0.5, law.nodes)})
    opened = control.ss(*loop.controller, True) * control.ss(*loop.plant, True)
    margin = np.radians(loop.margins().phase_degrees)

    def radius(angle):
        return np.abs(np.linalg.eigvals(opened.A + np.exp(1j * angle) * opened.B @ opened.C)).max()

    assert max(map(radius, np.linspace(0, 0.995 * margin, 20))) < 1 + 1e-9
    assert radius(1.005 * margin) > 1 + 1e-9


@pytest.mark.parametrize(("nodes", "seed"), [(6, 0), (12, 1), (25, 2), (40, 3)])
def test_crowded_loci_give_the_margins_that_the_poles_do(nodes, seed):
    random = np.random.default_rng(seed)
    lines = [[i, i + 1, 20.0] for i in range(1, nodes)]
    lines += [[i, i + 4, 10.0] for i in range(1, nodes - 4, 3)]
    plant = {"kind": "grid", "inertia": random.uniform(1, 2, nodes).tolist(), "damping": 0.2}
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 60, "ki": 10, "design": 2}
    controller |= {"kp": random.uniform(3, 12, nodes).tolist()}
    controller |= {"communication": [line[:2] for line in lines]}
    study = load_study({"format": 1, "plant": plant | {"lines": lines}, "controller": controller})
    model, law = native_model(study), untrained_law(study, nodes)
    loop = linear_loop(model, law)
    opened = control.ss(*loop.controller, True) * control.ss(*loop.plant, True)

    def is_stable(factor):
        return np.abs(np.linalg.eigvals(opened.A + factor * opened.B @ opened.C)).max() < 1 + 1e-9

    margins = loop.margins()
    for edge in (margins.gain_factor, np.exp(1j * np.radians(margins.phase_degrees))):
        assert all(is_stable(edge**share) for share in np.linspace(0.1, 0.99, 5))
        assert not is_stable(edge**1.01)
    assert is_stable(10 ** (-0.99 * min(margins.gain_reduction_db, 30) / 20))
    late = int(margins.delay_seconds / 0.01)
    assert linear_loop(model, law, late).spectral_radius() < 1
    assert linear_loop(model, law, late + 1).spectral_radius() > 1


def growth(plant, law, point, gain=1.0, delay=0, samples=1000):
    """How much a small push away from the operating point has grown by the end."""
    push, held = 1e-7 * np.random.default_rng(0).standard_normal(law.nodes), point.inputs["u"]
    state, own = point.state | {"y": point.state["y"] + push}, point.controller
    seen, errors = deque([state] * (delay + 1), delay + 1), []
    for _ in range(samples):
        seen.append(state)
        own, actions = law.step(NUMPY, own, seen[0] | {"y_ref": law.setpoint})
        u = held + gain * (actions["u"] - held)
        state = plant.step(NUMPY, state, point.inputs | {"u": u})[0]
        errors.append(np.abs(state["y"] - law.setpoint).max())
    return max(errors[-50:]) / np.abs(push).max()


@pytest.mark.parametrize("case", NETWORKS)
def test_the_margins_part_decay_from_growth(case):
    plant, law = built_in(*NETWORKS[case])
    point = operating_point(plant, law, {"d": np.linspace(0, 0.5, law.nodes)})
    margins = LinearLoop(plant, law, point).margins()
    assert growth(plant, law, point, gain=0.97 * margins.gain_factor, samples=1500) < 0.1
    assert growth(plant, law, point, gain=1.03 * margins.gain_factor, samples=1500) > 10
    late = int(margins.delay_seconds / law.sample_time)
    assert growth(plant, law, point, delay=late, samples=3000) < 1
    assert growth(plant, law, point, delay=late + 1, samples=5000) > 10


def test_a_long_delay_uses_up_the_delay_margin():
    plant, law = StateSpace([[-1]], [[1]], [[1]], 0.002, 1), pi(0.5, 1.0, 0.002)
    whole = linear_loop(plant, law).margins().delay_seconds
    assert linear_loop(plant, law, 300).margins().delay_seconds == pytest.approx(whole - 0.6, 1e-4)
    assert not linear_loop(*built_in("ne39"), 21).margins().is_stable


def test_filters_and_the_derivative_are_in_the_loop_and_a_dead_band_is_passed():
    matrices, kp, ki = SINGLE["three lags"]
    terms = {
        "derivative": Derivative(pi(2, 0, DT).p, np.array([0.3])),
        "measurement_pace": np.array([0.4]),
        "dead_band": np.array([0.1]),
        "rate_limit": np.array([1.0]),
    }
    loop = linear_loop(StateSpace(*matrices, DT), pi(kp, ki, DT, **terms))
    z = control.tf([1, 0], [1], DT)
    law = (kp + ki * DT / (z - 1) + 2 * (z - 1) / (z - 0.7)) * 0.4 * z / (z - 0.6)
    theirs = control.c2d(control.ss(*matrices, 0), DT) * control.ss(law)
    radians = np.array([0.01, 0.3, 2.0])
    np.testing.assert_allclose(loop.response(radians)[:, 0, 0], theirs(np.exp(1j * radians)), 1e-3)


def test_an_output_that_nothing_holds_is_not_stable():
    plant = StateSpace([[0]], [[1]], [[1]], DT)
    assert not linear_loop(plant, pi(0, 0, DT, 0.0)).margins().is_stable
    assert linear_loop(plant, pi(1, 0, DT, 0.0)).margins().is_stable
