"""A user's plant gets its guarantees from what training stored of it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import neuralpi
from neuralpi.analysis import assess
from neuralpi.runs.equations import read_equations, write_equations
from neuralpi.runs.layout import EQUATIONS
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plants import native_model
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY
from neuralpi.tracing.stepper import Stepper
from neuralpi.tracing.trace import trace
from neuralpi.training.user_plant import UserPlant
from tests.guarantees.loops import GAINS, bent_curves


class Valve(neuralpi.Plant):
    """Its gain rises with its output."""

    def __init__(self):
        super().__init__([0.5])

    def forward(self, x, u, d):
        return (1 + x) * (u - d) - 2 * x - 0.1 * torch.tanh(x)


class BranchingValve(Valve):
    def forward(self, x, u, d):
        return super().forward(x, u, d) if float(x.abs().max()) < 1e9 else 0 * x


@pytest.fixture
def study(tmp_path):
    (tmp_path / "unused.fmu").touch()
    controller = {"kind": "linear", "sample_time": 0.05, "setpoint": 1.0, "kp": 2, "ki": 3}
    cases = [{"name": "low", "setpoint": 1.0}, {"name": "high", "setpoint": 3.0}]
    plant = {"kind": "fmu", "file": str(tmp_path / "unused.fmu")}
    keys = {"format": 1, "plant": plant, "controller": controller, "cases": cases}
    return neuralpi.load_study(keys | {"validation": {"duration": 10}})


def stored(study, model, folder):
    write_equations(folder, ScenarioModel(study, model))
    return read_equations(folder)


def test_a_stored_model_runs_as_the_model_does(tmp_path):
    study = neuralpi.load_study("ne39", GAINS)
    model = native_model(study, "detailed")
    drawn = {"d": np.linspace(-1, 1, 20).reshape(2, 10), "b": 0.9 * model.inputs["b"].default[None]}
    ends = [
        list(ClosedLoop(plant, untrained_law(study, 10)).simulate(drawn, 30))[-1][1]["y"]
        for plant in (model, stored(study, model, tmp_path))
    ]
    assert np.ptp(ends[0]) > 1e-3
    np.testing.assert_allclose(*ends, rtol=1e-13)


@pytest.mark.parametrize("plant", [Valve, BranchingValve])
def test_the_margins_are_those_of_the_worst_case(plant, study, tmp_path):
    model = stored(study, UserPlant(plant(), 0.05), tmp_path)
    found = {g.name: g for g in assess(study, untrained_law(study, 1), model)}
    assert "not checkable" not in {g.status for g in found.values()}
    assert ("cannot be traced" in str(found)) == (plant is BranchingValve)
    # At y = 3 it is ẏ = −a y + 4 u, and the loop's pole reaches −1 at this factor.
    a = 2 + 0.1 / np.cosh(3) ** 2 - (6 + 0.1 * np.tanh(3)) / 4
    factor = a / np.tanh(a * 0.05 / 2) / 4 / (2 - 3 * 0.05 / 2)
    assert found["Gain margin"].values["factor"] == pytest.approx(factor, rel=1e-4)


def test_events_that_the_model_cannot_play_are_left_out_and_named(study, tmp_path):
    event = {"kind": "parameter", "variable": "leak", "time": 1.0, "value": 2.0}
    study = neuralpi.load_study(study, {"events": [event]})
    found = assess(study, untrained_law(study, 1), UserPlant(Valve(), 0.05))
    assert sum("Events and cases are left out" in g.detail for g in found) == 2


def test_a_damaged_file_is_named_and_replaced_and_a_stranger_is_kept(study, tmp_path):
    model, file = UserPlant(Valve(), 0.05), tmp_path / EQUATIONS
    stored(study, model, tmp_path)
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(neuralpi.InputError, match="is damaged"):
        read_equations(tmp_path)
    assert stored(study, model, tmp_path).nodes == 1
    file.write_text("my notes")
    with pytest.raises(neuralpi.InputError):
        stored(study, model, tmp_path)
    assert file.read_text() == "my notes"


def test_a_stepper_gives_what_numpy_does():
    study = neuralpi.load_study("platoon", GAINS | {"controller.edge_feedback": "tanh"})
    law = replace(untrained_law(study, 20), p=bent_curves(20, 0), r=bent_curves(20, 1))
    random = np.random.default_rng(0)
    fixed = {"eta": random.normal(2, 1, (3, 19)), "y_ref": np.full(1, 5.2)}
    varying = {"s": random.normal(0, 0.2, (3, 20)), "y": random.normal(5.2, 0.2, (3, 20))}

    def step(ops, signals):
        state, actions = law.step(ops, {"s": signals["s"]}, signals)
        return state | actions

    traced = trace(step, {name: x.shape[-1] for name, x in (fixed | varying).items()})
    found = Stepper(traced, fixed, 3)(varying)
    for name, expected in step(NUMPY, fixed | varying).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-12, atol=1e-12)
