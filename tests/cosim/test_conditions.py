"""`[conditions]` occur in validation as they do in training."""

import numpy as np
import pytest

import cosim
from cosim._loop.job import Task
from neuralpi import InputError, load_study
from neuralpi.scenarios.conditions import draw_conditions, under_conditions
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.study.conditions import Conditions
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plants import validated_model
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY
from tests.cosim.studies import GRID, PLATOON, Bench, by_name, drive_by_hand, drive_study, failed
from tests.docs.blocks import ROOT

SHORT = GRID | {"validation.duration": 1.0, "cost.steps": 100, "conditions.fault_time": 0.2}
ONE_LOAD = SHORT | {
    "scenarios.load_step": 0.0,
    "events": [{"kind": "load", "time": 0.1, "size": 1.0, "nodes": [3]}],
    "controller.consensus_gain": 0.2,
}
EACH = {
    "model": "detailed",
    "delay": [0, 3],
    "noise": [0.004, 0.0] * 5,
    "bias": 0.004,
    "parameter_spread": 0.3,
    "message_loss": 0.8,
    "message_period": 7,
    "message_delay": 4,
    "line_outages": 2,
    "lost_links": 5,
    "failed_actuators": 2,
}
ALL = {f"conditions.{key}": value for key, value in EACH.items()}
COUNT = 160


def costs_in_training(study):
    plant, random = validated_model(study), np.random.default_rng(0)
    scenarios, cost = ScenarioModel(study, plant), TransientCost.of(study.cost, plant.nodes)
    loop = ClosedLoop(plant, untrained_law(study, plant.nodes), scenarios.events, {"J": cost})
    loop = under_conditions(loop, study.conditions)
    drawn = scenarios.draw(COUNT, random)
    drawn |= draw_conditions(study.conditions, plant.nodes, COUNT, random)
    *_, (state, _) = loop.simulate(drawn, study.cost.steps)
    return np.ravel(loop.results(NUMPY, state)["J"])


def costs_in_both(made):
    rows = made.run(*range(1, made.job.varies * (COUNT - 1) + 2)).rows
    return costs_in_training(made.job.study), np.array([row["transient_cost"] for row in rows])


@pytest.fixture(scope="module")
def plain_costs(tmp_path_factory):
    made = Bench(tmp_path_factory.mktemp("plain"), "ne39", ONE_LOAD)
    yield [costs[0] for costs in costs_in_both(made)]
    made.close()


@pytest.mark.slow
@pytest.mark.parametrize("key", EACH)
def test_a_condition_changes_the_cost_alike_in_training_and_validation(bench, plain_costs, key):
    """Training's loop is run with NumPy here, and tests/training holds the kernel to that."""
    both = costs_in_both(bench("ne39", ONE_LOAD | {f"conditions.{key}": EACH[key]}))
    trained, validated = (costs - plain for costs, plain in zip(both, plain_costs, strict=True))
    size = np.sqrt(np.mean(trained**2))
    assert size > 1e-5 * plain_costs[0]
    error = np.hypot(trained.std(), validated.std()) / np.sqrt(COUNT)
    assert abs(trained.mean() - validated.mean()) < 3 * error + 0.05 * size
    assert validated.std() == pytest.approx(trained.std(), rel=0.35, abs=1e-6 * size)


def test_the_report_counts_every_condition(bench):
    assert {*EACH, "fault_time"} == set(Conditions.model_fields)
    findings = bench("ne39", SHORT | ALL | {"conditions.delay": 2}).findings(3)
    applied = {one.name: one for one in findings.applied}
    exact = {"delay": 100, "noise": 101, "bias": 10, "message_delay": 100, "message_period": 87}
    exact |= {"field_line_outages": 2, "field_lost_links": 5, "field_failed_actuators": 2}
    assert {name: applied[name].times / 3 for name in exact} == exact
    assert applied["message_loss"].times == pytest.approx(0.8 * 3 * 14 * 30, rel=0.1)
    assert 25 < applied["field_spread"].largest <= 30
    assert "0 to 0.004 Hz" in applied["noise"].size
    assert "detailed" in findings.plant_model


@pytest.mark.parametrize(("name", "keys"), [("ne39", GRID), ("platoon", PLATOON)])
@pytest.mark.parametrize("model", ["nominal", "detailed"])
def test_the_twin_meets_the_very_same_conditions(bench, name, keys, model):
    keys = keys | ALL | {"validation.duration": 2.0, "conditions.model": model}
    keys |= {"conditions.noise": 1e-3, "conditions.line_outages": int(name == "ne39")}
    made = bench(name, keys | {"controller.kp": 2, "controller.ki": 2, "plant.actuator_lag": 0.1})
    rows = made._simulation.perform(Task("twin", (1, 2))).rows
    assert made.job.nominal and max(row["model_error"] for row in rows) < 5e-4


def test_a_stress_adds_to_the_delay(bench, drive_fmu):
    made = bench(drive_study(drive_fmu), {"conditions.delay": 2, "validation.stress.delay": 3})
    np.testing.assert_allclose(made.run(1).trace.y[:, 0], drive_by_hand(400, 5)[0], atol=1e-4)


@pytest.mark.parametrize(("limit", "passes"), [(0.045, False), (0.06, True)])
def test_action_noise_is_the_noise_that_the_gain_passes_on(bench, drive_fmu, limit, passes):
    study = drive_study(drive_fmu, duration=20.0, final_window=0.5, max_action_noise=limit)
    check = by_name(bench(study, {"conditions.noise": 0.01}).findings())["action_noise"]
    assert check.passed == passes and check.value == pytest.approx(5 * 0.01, rel=0.1)


def test_a_bias_is_no_sign_of_a_bad_loop(bench, drive_fmu):
    findings = bench(drive_study(drive_fmu), {"conditions.bias": 0.9}).findings(20)
    assert failed(findings) == {"final_error"}
    assert "conditions.bias" in by_name(findings)["final_error"].advice


def test_cost_excess_can_be_waived(bench):
    assert "cost_excess" in failed(bench("ne39", ONE_LOAD).findings())
    check = by_name(bench("ne39", ONE_LOAD | {"validation.waive": ["cost_excess"]}).findings())
    assert check["cost_excess"].limit is None and check["cost_excess"].value > 0.01


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"conditions.failed_actuators": 1, "conditions.fault_time": 1.0}, "conditions.fault_time"),
        ({"conditions.message_period": 2, "controller.design": 1}, "no messages. Set it to 1"),
        ({"conditions.message_delay": 1, "controller.design": 1}, "conditions.message_delay"),
        ({"conditions.noise": [0.1, 0.1]}, "conditions.noise: has 2 entries"),
    ],
)
def test_a_condition_that_cannot_occur_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        cosim.validate("ne39", tmp_path / "run", overrides=SHORT | keys)


def test_only_our_own_plants_have_a_detailed_form(bench, drive_fmu, validated_grid):
    detailed = {"conditions.model": "detailed"}
    with pytest.raises(InputError, match=r"conditions.model: .* has no detailed form"):
        load_study(drive_study(drive_fmu), detailed)
    made = bench("ne39", SHORT | detailed, plant=validated_grid / "plant.fmu")
    assert "only which equations to train on" in " ".join(made.job.plant.info.notes)


def test_every_condition_is_described():
    text = (ROOT / "docs/field.md").read_text(encoding="utf-8")
    assert [key for key in Conditions.model_fields if f"`{key}`" not in text] == []
