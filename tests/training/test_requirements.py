"""Training for requirements, on three heated zones whose heaters lag."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import cont2discrete

import cosim
import fmu_models
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.goals import unmet_goals
from neuralpi.systems.metrics import METRICS
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.constraints import finding
from neuralpi.training.goals import Goal
from neuralpi.training.objective import long_objective, weight_name
from neuralpi.training.plants import model_of
from neuralpi.training.problem import Problem

MODEL = """
model Zones
  parameter Real C[3] = {20, 30, 25};
  input Real u[3];
  input Real d[3];
  parameter Real y_start[3] = {180, 180, 180};
  output Real y[3](start = y_start, each fixed = true);
  Real q[3](each start = 3.2, each fixed = true);
equation
  4 * der(q) = u - q;
  C[1] * der(y[1]) = q[1] - d[1] - 0.02 * (y[1] - 20) - 0.1 * (y[1] - y[2]);
  C[2] * der(y[2]) = q[2] - d[2] - 0.02 * (y[2] - 20) - 0.1 * (2 * y[2] - y[1] - y[3]);
  C[3] * der(y[3]) = q[3] - d[3] - 0.02 * (y[3] - 20) - 0.1 * (y[3] - y[2]);
end Zones;
"""
STUDY = """
format = 1
plant = {kind = "fmu", file = "zones.fmu"}
controller = {sample_time = 1.0, setpoint = 180.0, initial_action = 3.2, limit = {lower = 0, upper = 12}}
cost = {steps = 200, weight = 0.01}
scenarios = {load_step = 1.0, load_time = 5.0}
training = {batch = 32}
validation = {scenarios = 20, duration = 400.0, max_final_error = 0.05}
"""  # noqa: E501
CAPACITY = np.array([20.0, 30.0, 25.0])
WALLS = 0.1 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
STEP = {"events": [{"kind": "setpoint", "time": 60.0, "size": 2.0}]}


class Zones(neuralpi.Plant):
    def __init__(self):
        super().__init__([180.0] * 3 + [3.2] * 3, nodes=3)
        self.register_buffer("C", torch.tensor(CAPACITY))
        self.register_buffer("walls", torch.tensor(WALLS))

    def forward(self, x, u, d):
        y, q = x[:, :3], x[:, 3:]
        return torch.cat([(q - d - 0.02 * (y - 20) - y @ self.walls) / self.C, (u - q) / 4], 1)


def required(name, signal, metric, **keys):
    return {f"requirements.{name}": {"signal": signal, "metric": metric, **keys}}


@pytest.fixture(scope="module")
def study_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zones")
    (folder / "Zones.mo").write_text(MODEL)
    (folder / "zones.toml").write_text(STUDY)
    fmu_models.build_fmu(folder / "Zones.mo", "Zones", folder / "zones.fmu")
    return folder / "zones.toml"


def trained(study_file, folder, keys):
    run = neuralpi.train(neuralpi.load_study(study_file, keys), folder, plant=Zones())
    return run, read_checkpoint(run.path / "checkpoint.safetensors")


@pytest.fixture(scope="module")
def plain(study_file, tmp_path_factory):
    return trained(study_file, tmp_path_factory.mktemp("plain") / "run", {})


def test_training_measures_each_metric_as_validation_does(study_file, plain, tmp_path):
    """The outputs start apart, so the first sample counts, and an action kicks at 60 s."""
    keys = STEP | {"validation.scenarios": 4, "scenarios.initial_output": [179.0, 179.8]}
    for metric in METRICS:
        band = {"band": 0.1} if metric in ("settling_time", "time_outside") else {}
        signal = "y" if metric in ("overshoot", "rise_time", "settling_time") else "e"
        end = 300.0 if signal == "y" else 50.0
        keys |= required(metric, signal, metric, max=1e6, window=[0.0, end], **band)
    keys |= required("ramp", "u", "rate", over=3.0, nodes=[1, 3], window=[60.0], max=1.0)
    keys |= required("energy", "effort", "integral", window=[10.0, 50.0], max=1.0)
    keys |= required("last", "u", "final", window=[0.0, 8.0], max=1.0)
    keys |= required("least", "y", "min", window=[61.0], min=100.0)
    report = cosim.validate(plain[0], tmp_path, overrides=keys, workers=1)

    study = neuralpi.load_study(study_file, keys)
    problem = Problem(study, model_of(study, Zones()), torch.device("cpu"))
    goals = [goal for goal in problem.goals if goal.requirement]
    drawn = problem.draw("test", 0, 4) | problem.scenarios.of_validation(range(1, 5))
    for goal in goals:
        drawn |= goal.draws(drawn) | {weight_name(goal): np.ones((4, 1))}
    loop = replace(problem.loop, controller=plain[1].law)
    rollout = problem.rollout(long_objective(loop, problem.long_steps, goals), drawn)
    results = rollout(plain[1].law, drawn).results
    assert len(goals) == len(METRICS) + 4
    for goal in goals:
        found, expected = goal.judged(results, drawn)[1], report.scenarios[goal.requirement]
        np.testing.assert_allclose(found, expected, 1e-4, 5e-4, err_msg=goal.requirement)


def test_a_stage_never_ends_short_of_a_goal_that_it_began_with(plain):
    """Here a lower J draws the networks past the stability margin, which the linear law keeps."""
    law = plain[1].law
    assert not unmet_goals(plain[1])
    one, zero = np.eye(3), np.zeros((3, 3))
    a = np.block([[-(WALLS + 0.02 * one) / CAPACITY[:, None], one / CAPACITY], [zero, -one / 4]])
    a, b, c, *_ = cont2discrete((a, np.vstack([zero, one / 4]), np.eye(3, 6), zero), 1.0)
    kp, ki = (1.15 * np.diag(f.slopes.max(axis=1)) for f in (law.p, law.r))
    # The plant, the integrators, and the outputs of a sample ago.
    step = np.block([[a, b @ ki, -b @ kp], [0 * c, one, -one], [c, zero, zero]])
    assert np.abs(np.linalg.eigvals(step)).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        STEP
        | required("over", "y", "overshoot", max=0.02)
        | required("settles", "y", "settling_time", band=0.05, max=40.0),
        required("gentle", "u", "rate", max=0.08),
    ],
    ids=["overshoot and settling", "rate"],
)
def test_what_a_low_cost_alone_misses_is_met_once_required(study_file, plain, keys, tmp_path):
    names = [key.partition(".")[2] for key in keys if key.startswith("requirements.")]
    before = cosim.validate(plain[0], tmp_path / "before", overrides=keys, workers=1)
    assert not before.checks["passed"][names].any()
    run, checkpoint = trained(study_file, tmp_path / "run", keys)
    assert not unmet_goals(checkpoint)
    cosim.validate(run, tmp_path / "after", workers=1).assert_passed()


def test_requirements_that_exclude_each_other_are_named(study_file, tmp_path, caplog):
    """Under a load of 1, heat that ramps at 0.01 a second lets a zone fall by about 2."""
    keys = required("gentle", "u", "rate", max=0.01) | required("tight", "e", "peak", max=0.15)
    keys |= {"controller.kind": "linear", "training.episodes": 30}
    run, checkpoint = trained(study_file, tmp_path / "run", keys)
    unmet = [one for one in unmet_goals(checkpoint) if one.is_requirement]
    checks = cosim.validate(run, tmp_path / "copy", workers=1).checks
    assert unmet
    for one in unmet:
        assert f"could not meet {one.name}" in caplog.text
        assert not checks["passed"][one.name]
        assert checks["value"][one.name] == pytest.approx(one.value, rel=0.25)


@pytest.mark.parametrize(("limit", "scale"), [(2.0, 2.0), (1.0, -4.0)], ids=["most", "least"])
def test_a_penalty_is_the_logarithm_of_the_excess_and_fades_inside(limit, scale):
    goal = Goal("g", None, limit, scale, aim=0.9)

    def penalty(ratio):
        return goal.penalty(NUMPY, {"g": np.array([[limit + (ratio - 1) * scale]])}, {}).item()

    assert penalty(9.0) == pytest.approx(np.log(10))
    assert penalty(0.9) == pytest.approx(np.log(2) / 8)
    assert penalty(0.3) < 1e-4


@pytest.mark.parametrize(("over", "expected"), [(1.0, 99.0), (0.8, 8.0), ("mean", 5.5)])
def test_scenarios_picked_as_bad_count_only_where_all_must_pass(over, expected):
    ratios = np.array([99.0, np.nan, *range(10, 0, -1)])
    assert finding(Goal("g", None, 1.0, 1.0, 0.9, over=over), ratios, ratios, 1).ratio == expected
