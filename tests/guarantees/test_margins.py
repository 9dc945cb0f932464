"""Margins are confirmed by running the nonlinear loop just inside and just outside them."""

from collections import deque

import numpy as np
import pytest

from neuralpi import load_study
from neuralpi.analysis import assess
from neuralpi.analysis.equilibrium import equilibrium
from neuralpi.analysis.margins import LinearLoop
from neuralpi.systems.network import Network, NetworkState
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY

GAINS = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
GAP_FEEDBACK = {"controller.edge_feedback": "cbrt", "controller.kp": 12, "controller.ki": 5}
CASES = {
    "grid": ("ne39", GAINS),
    "grid, design 1": ("ne39", GAINS | {"controller.design": 1}),
    "grid with lag": ("ne39", GAINS | {"plant.actuator_lag": 0.03}),
    "grid, marginal costs": ("ne39", GAINS | {"controller.message": "marginal_cost"}),
    "platoon": ("platoon", GAINS | GAP_FEEDBACK),
}


class Loop:
    def __init__(self, case):
        study = load_study(*CASES[case])
        self.network, self.law = Network.of(study.plant), untrained_law(study, study.plant.nodes)
        self.load = np.linspace(0, 0.5, self.law.nodes)
        self.rest = equilibrium(self.network, self.law, self.load, np.zeros(self.law.nodes))
        self.linear = LinearLoop(self.network, self.law, self.rest)

    def growth(self, gain=1.0, delay=0, samples=600):
        """How much a small push away from the equilibrium has grown by the end."""
        law, rest, plant = self.law, self.rest, self.network.sampled(self.law.sample_time)
        at_rest = np.full(law.nodes, law.setpoint)
        u_rest = law.step(
            NUMPY, {"s": rest.s}, {"y": at_rest, "y_ref": law.setpoint, "eta": rest.eta}
        )[1]["u"]
        push = 1e-7 * np.random.default_rng(0).standard_normal(law.nodes)
        state, s = NetworkState(at_rest + push, rest.eta, u_rest), rest.s
        seen, errors = deque([state] * (delay + 1), delay + 1), []
        for _ in range(samples):
            seen.append(state)
            after, actions = law.step(
                NUMPY, {"s": s}, {"y": seen[0].y, "y_ref": law.setpoint, "eta": seen[0].eta}
            )
            u, s = actions["u"], after["s"]
            state = plant.step(NUMPY, state, u_rest + gain * (u - u_rest), self.load)
            errors.append(np.abs(state.y - law.setpoint).max())
        return max(errors[-50:]) / np.abs(push).max()


@pytest.mark.parametrize("case", CASES)
def test_gain_margin_parts_decay_from_growth(case):
    loop = Loop(case)
    margin = loop.linear.gain_margin()
    assert loop.growth(gain=0.97 * margin, samples=1500) < 0.1
    assert loop.growth(gain=1.03 * margin, samples=1500) > 10


@pytest.mark.parametrize("case", CASES)
def test_delay_margin_parts_decay_from_growth(case):
    loop = Loop(case)
    margin = loop.linear.delay_margin(50)
    assert loop.growth(delay=margin, samples=3000) < 1
    assert loop.growth(delay=margin + 1, samples=5000) > 10


def test_one_machine_has_the_closed_form_radius():
    plant = {"kind": "grid", "inertia": [2.0], "damping": 0.0, "lines": []}
    controller = {"kind": "linear", "sample_time": 0.1, "setpoint": 60, "kp": 3.0, "ki": 5.0}
    study = load_study({"format": 1, "plant": plant, "controller": controller})
    found = {g.name: g for g in assess(study, untrained_law(study, 1))}
    step = [[1 - 0.1 * 3 / 2, 0.1 * 5 / 2], [-0.1, 1]]
    radius = found["The sampled loop is stable at the equilibrium"].values["spectral_radius"]
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(step)).max())
    assert found["Nodes are strictly passive"].status == "fails"
