"""Each check passes what it should, and fails what it should."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import cosim
from cosim._campaign.criterion import pass_rate
from cosim._validation.validate import run_campaign
from neuralpi import load_study
from neuralpi.runs.equations import write_equations
from neuralpi.runs.folder import writing_run
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.plant import ContinuousPlant
from neuralpi.systems.system import Port
from tests.cosim.studies import GRID, PLATOON, by_name, drive_by_hand, drive_study, failed


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_a_good_controller_passes_every_check(validated_grid):
    record = strict_json(validated_grid / "report.json")
    checks = {check["name"]: check for check in record["checks"]}
    assert record["passed"]
    assert list(checks) == [
        *("completed", "final_error", "cost_excess", "limits", "nadir", "transient_cost"),
        *("model_error", "delay_chatter", "swinging", "growing_error", "offset"),
    ]
    assert 0 < checks["model_error"]["value"] < checks["model_error"]["limit"]
    scenarios = pd.read_csv(validated_grid / "scenarios.csv", float_precision="round_trip")
    trace = pd.read_csv(validated_grid / "trace.csv", float_precision="round_trip")
    assert scenarios["scenario"].tolist() == [1, 2, 3, 4, 5, 6]
    assert checks["transient_cost"]["value"] == pytest.approx(scenarios["transient_cost"].mean())
    assert list(trace) == ["time", *(f"{name}[{i}]" for name in "yu" for i in range(1, 11))]
    worst = scenarios.loc[scenarios["transient_cost"].idxmax()]
    assert np.abs(trace.filter(like="y[") - 60).max(axis=None) == worst["deviation"]
    assert (len(trace), trace["time"][0]) == (1201, 0)


def test_a_flipped_sign_fails_with_status_1_and_the_checks_named(tmp_path):
    keys = GRID | {"controller.kp": -20, "controller.ki": -40}
    options = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
    done = subprocess.run(
        [sys.executable, "-m", "neuralpi_cli", "validate", "ne39", "--out", tmp_path, *options],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stderr
    verdict = next(line for line in done.stdout.splitlines() if line.startswith("FAILED: "))
    assert "final_error" in verdict and "nadir" in verdict
    assert strict_json(tmp_path / "report.json")["passed"] is False
    assert np.isfinite(pd.read_csv(tmp_path / "trace.csv").to_numpy()).all()


def test_a_runaway_is_stopped_and_is_not_the_plants_fault(bench, drive_fmu):
    findings = bench(drive_study(drive_fmu), {"controller.kp": -50, "controller.ki": 0}).findings()
    assert findings.scenarios["status"].tolist() == ["diverged"]
    assert findings.plant_fault is None
    assert failed(findings) == {"completed", "final_error"}
    assert by_name(findings)["final_error"].value is None
    assert 1e8 < np.abs(findings.worst.y).max() < 1e9


def test_an_oscillation_that_crosses_the_set_point_at_the_last_sample_fails(bench, drive_fmu):
    error = np.abs(drive_by_hand(400, kp=0.0)[0] - 1)
    last = 300 + error[300:].argmin()
    assert error[last] < 0.01
    findings = bench(drive_study(drive_fmu, duration=last / 100), {"controller.kp": 0}).findings()
    assert failed(findings) == {"final_error", "swinging"}


def test_thresholds_come_from_the_study_and_name_the_worst_scenario(bench):
    keys = {"validation.max_deviation": 0.02, "validation.max_transient_cost": 0.1}
    findings = bench("ne39", GRID | keys).findings(6)
    table = findings.scenarios.set_index("scenario")
    assert failed(findings) == {"nadir", "transient_cost"}
    assert by_name(findings)["nadir"].worst_scenario == table["deviation"].idxmax()
    assert table["passed"].tolist() == (table["deviation"] <= 0.02).tolist()
    assert 0 < findings.pass_rate[0] == table["passed"].mean() < 1


def test_a_short_gap_fails(bench):
    findings = bench("platoon", PLATOON | {"validation.min_gap": 1.99}).findings(2)
    assert "least_gap" in failed(findings)
    assert not findings.scenarios["passed"].any()


def test_the_cost_of_design_1_is_only_reported(bench):
    findings = bench("ne39", GRID | {"controller.design": 1}).findings(4)
    check = by_name(findings)["cost_excess"]
    assert findings.passed and check.limit is None and check.value > 0.01


def test_an_optimum_of_zero_fails_no_controller_that_comes_to_rest(bench):
    keys = {"scenarios.load_step": 0, "scenarios.initial_output": [59.9, 60.1]}
    assert bench("ne39", GRID | keys).findings(4).passed
    assert bench("ne39", GRID | {"scenarios.load_step": 0}).findings(1).passed


def test_with_no_controller_outputs_need_only_agree(bench):
    keys = PLATOON | {"controller.kind": "none", "controller.kp": None, "controller.ki": None}
    keys |= {"cost.objective": "agreement", "plant.preferred_speed": 5.8, "validation.duration": 8}
    keys["validation.max_final_error"] = 0.1
    findings = bench("platoon", keys).findings(2)
    assert findings.passed and by_name(findings)["deviation"].value > 0.5
    assert not {"final_error", "cost_excess"} & by_name(findings).keys()
    apart = keys | {"controller.edge_feedback": "none", "plant.preferred_speed": [5.0, 6.0] * 10}
    assert "agreement" in failed(bench("platoon", apart).findings(2))


def test_a_gain_that_chatters_only_when_late_fails_only_the_delay_check(tmp_path):
    report = cosim.validate("ne39", tmp_path, overrides=GRID | {"controller.kp": 100}, workers=1)
    assert report.checks.query("not passed").index.tolist() == ["delay_chatter"]
    number = report.checks["worst_scenario"]["delay_chatter"]
    assert not report.scenarios["passed"][number - 1]
    again = cosim.replay(tmp_path, number)
    assert not again.passed and failed(again) == {"delay_chatter"}


@pytest.mark.parametrize("stress", [{"noise": 0.002}, {"delay": 20}])
def test_the_delay_check_runs_under_the_stresses(validated_grid, stress):
    keys = {"validation.stress": stress, "validation.scenarios": 1}
    findings = run_campaign(validated_grid, overrides=keys, workers=1)
    chatter = by_name(findings)["delay_chatter"]
    assert not chatter.passed
    assert chatter.value == pytest.approx(findings.scenarios["final_chatter"][0], rel=0.2)


class Drive(ContinuousPlant):
    """The model of the tests' drive, with a gain that may be wrong."""

    sample_time = 0.01

    def __init__(self, gain):
        self.gain, self.inputs = gain, {"u": Port.at_nodes(1)}
        self.outputs = self.states = {"y": Port.at_nodes(1)}

    def initial_state(self, ops, inputs):
        return {"y": np.zeros(1)}

    def observe(self, ops, state, inputs):
        return state

    def derivatives(self, ops, state, inputs):
        return {"y": (self.gain * inputs["u"] - 0.1 * state["y"]) / 0.5}


def test_a_plant_is_held_to_the_model_that_its_run_stored(drive_fmu, tmp_path):
    study = load_study(drive_study(drive_fmu, max_model_error=1e-6))
    errors = {}
    with writing_run(study, tmp_path / "run") as run:
        pass
    for gain in (1.0, 2.5):
        write_equations(run.path, ScenarioModel(study, Drive(gain)))
        errors[gain] = by_name(run_campaign(run, workers=1))["model_error"]
    assert errors[1.0].passed and not errors[2.5].passed
    assert 0.1 < errors[2.5].value < 1


def test_a_threshold_is_never_dropped(bench, drive_fmu, tmp_path):
    report = cosim.validate(drive_study(drive_fmu, max_model_error=1e-6), tmp_path / "run")
    assert report.checks.query("not passed").index.tolist() == ["model_error"]
    keys = GRID | {"controller.design": 1, "validation.max_cost_excess": 0.02}
    assert failed(bench("ne39", keys).findings(2)) == {"cost_excess"}


def test_the_delay_check_is_the_worst_of_all_scenarios_run_late(tmp_path):
    keys = GRID | {"validation.duration": 2.0, "validation.scenarios": 200}
    report = cosim.validate("ne39", tmp_path / "on time", overrides=keys, workers=1)
    keys |= {"validation.stress.delay": 1, "validation.max_delay_chatter": None}
    cosim.validate("ne39", tmp_path / "late", overrides=keys, workers=1)
    chatter = pd.read_csv(tmp_path / "late/scenarios.csv", index_col="scenario")["final_chatter"]
    check = report.checks.loc["delay_chatter"]
    assert check["value"] == pytest.approx(chatter.max())
    assert check["worst_scenario"] == chatter.idxmax() > 32


def test_the_model_error_has_a_threshold_unless_the_plant_is_altered(validated_grid):
    keys = {"validation.max_model_error": 1e-9, "validation.max_delay_chatter": None}
    late = keys | {"validation.stress.delay": 1}
    for each in (keys, late, keys | {"validation.model": "detailed"}):
        assert failed(run_campaign(validated_grid, overrides=each, workers=1)) == {"model_error"}
    spread = keys | {"validation.stress.parameter_spread": 0.3}
    check = by_name(run_campaign(validated_grid, overrides=spread, workers=1))["model_error"]
    assert check.passed and check.limit is None and check.value > 1e-4


@pytest.mark.parametrize(("good", "count"), [(0, 5), (300, 300), (17, 40), (1, 1)])
def test_confidence_bounds_are_the_exact_binomial_ones(good, count):
    bounds = binomtest(good, count).proportion_ci(0.95, "exact")
    assert pass_rate(np.arange(count) < good) == pytest.approx((good / count, *bounds))


def test_repeats_of_one_scenario_add_no_confidence(drive_fmu, tmp_path):
    report = cosim.validate(drive_study(drive_fmu), tmp_path)
    assert report.passed and len(report.scenarios) == 1
    repeated = run_campaign(tmp_path, overrides={"validation.scenarios": 9})
    assert (len(repeated.scenarios), repeated.pass_rate[1]) == (9, pytest.approx(0.025))
    assert any("one and the same" in note for note in repeated.notes)
