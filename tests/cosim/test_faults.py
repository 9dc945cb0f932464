"""A plant that misbehaves costs its own scenario, and never passes."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim._campaign.findings import summarise
from cosim._campaign.results import Results
from cosim._loop.job import Status, Task, WorkerFailure
from cosim._validation.baselines import baseline_jobs, run_baselines
from cosim._validation.executor import Executor
from cosim._workers.scratch import Scratch
from neuralpi import load_study
from neuralpi.common.progress import silent
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.processes import loaded_drive
from tests.cosim.studies import drive_study, failed
from tests.scenarios.stored_draws import validation_scenarios


def heaviest(file, scenarios):
    """The scenario with the greatest load, and a condition that only it meets, from 0.7 s on."""
    study = load_study(loaded_drive(drive_fmu(file), scenarios))
    loads = validation_scenarios(study, 1, list(range(1, scenarios + 1))).load[:, 0]
    return loads.argmax() + 1, f"time >= 0.7 && load > {np.sort(loads)[-2:].mean()}"


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("crash", "crashed", "Segmentation fault"),
        ("exit", "crashed", "exit status"),
        ("hang", "hung", "no answer for 2 s"),
        ("error", "failed", ""),
        ("nan", "failed", ""),
    ],
)
def test_a_fault_costs_only_its_scenario(tmp_path, bench, fault, status, words):
    number, when = heaviest(tmp_path / "sound.fmu", 4)
    sound = bench(loaded_drive(tmp_path / "sound.fmu", 4)).findings(4).scenarios
    timeout = {"timeout": 2.0} if fault == "hang" else {}
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", fault, when), 4, **timeout)
    report = cosim.validate(study, tmp_path / "run", workers=1)
    table = report.scenarios.reset_index()
    row, others = table.iloc[number - 1], table["scenario"] != number
    assert (row["status"], row["passed"]) == (status, False)
    assert 0.7 <= row["end_time"] <= 0.71
    assert words in row["message"] and "the bearing seized" in row["message"]
    assert table["transient_cost"][others].tolist() == sound["transient_cost"][others].tolist()
    assert table["passed"][others].all()
    assert report.checks.query("not passed").index.tolist() == ["completed"]
    assert f"Scenario {number}" in report.plant_fault


def test_a_plant_that_always_crashes_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim._campaign.dispatching._FAILURES_BEFORE_GIVING_UP", 2)
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", "abort", where="initialise"), 50)
    report = cosim.validate(study, tmp_path / "run", workers=1)
    assert report.scenarios["status"].tolist() == ["crashed"] * 2 + ["not_run"] * 48
    assert "While starting" in report.plant_fault
    assert not report.passed and report.trace.empty


@pytest.mark.parametrize("from_outside", [False, True])
def test_a_crash_that_no_scenario_repeats_fails_unless_it_was_a_kill(bench, tmp_path, from_outside):
    simulation = bench(loaded_drive(drive_fmu(tmp_path / "drive.fmu"), 2))
    results = Results(simulation.job, range(1, 3))
    results.add(
        Task("main", (1, 2)), WorkerFailure(Status.CRASHED, 0.0, "It crashed.", from_outside)
    )
    for number in (1, 2):
        results.add(Task("main", (number,)), simulation.run(number))
    findings = summarise(results)
    assert failed(findings) == (set() if from_outside else {"plant_faults"})
    assert (findings.plant_fault is None) == from_outside


@pytest.mark.parametrize("fault", ["error", "nan"])
def test_a_plant_that_gives_up_on_a_flipped_sign_is_not_at_fault(bench, tmp_path, fault):
    study = drive_study(drive_fmu(tmp_path / "drive.fmu", fault, "w < -2"))
    findings = bench(study, {"controller.kp": -5, "controller.ki": -10}).findings()
    assert findings.scenarios["status"].tolist() == ["diverged"]
    assert findings.plant_fault is None and "final_error" in failed(findings)


@pytest.mark.parametrize("when", ["time >= 0.3", "w > 0.9"])
def test_a_plant_that_fails_by_itself_or_near_the_set_point_is_at_fault(bench, tmp_path, when):
    sign = -1 if "time" in when else 1
    study = drive_study(drive_fmu(tmp_path / "drive.fmu", "error", when))
    findings = bench(study, {"controller.kp": 5 * sign, "controller.ki": 10 * sign}).findings()
    assert findings.scenarios["status"].tolist() == ["failed"]
    assert findings.plant_fault


def test_what_a_plant_prints_goes_to_the_log(tmp_path, capfd):
    study = drive_study(drive_fmu(tmp_path / "drive.fmu", "print", "time == 0"))
    assert cosim.validate(study, tmp_path / "run").passed
    assert capfd.readouterr() == ("", "")
    assert len((tmp_path / "run" / "plant.log").read_text().splitlines()) > 1


def test_instances_that_share_state_without_saying_so_are_found_out(tmp_path):
    # It never faults, but every step of any instance moves a static that all of them feel.
    shared = (
        "({ static double last; double before = last; last = load; d->v[W] += 0.01 * before; 0; })"
    )
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", "error", shared), 4)
    report = cosim.validate(study, tmp_path / "run", workers=1)
    assert report.checks.query("not passed").index.tolist() == ["plant_faults"]
    assert "max_instances = 1" in report.plant_fault


def test_a_plant_with_controls_of_its_own_is_also_run_with_no_action(bench, tmp_path):
    job = bench(loaded_drive(drive_fmu(tmp_path / "drive.fmu"), 3)).job
    job.plant.info = replace(job.plant.info, has_own_controls=True)
    with Scratch() as scratch:
        (alone,) = run_baselines(baseline_jobs(job), Executor(workers=1), scratch, None, silent)
    loads = validation_scenarios(job.study, 1, [1, 2, 3]).load[:, 0]
    error = np.maximum(*(abs(1 + loads * (1 - np.exp(-time))) for time in (3.3, 3.5)))
    assert alone.kind == "none" and not alone.findings.worst.u.any()
    np.testing.assert_allclose(alone.findings.scenarios["final_error"], error, rtol=1e-9)


def test_instances_that_disturb_each_other_are_blamed_in_a_loop_that_fails_too(tmp_path):
    shared = "({ static double w; if (time > 0) d->v[W] = w; w = d->v[W] + 0.01 * load; 0; })"
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", "error", shared), 4)
    report = cosim.validate(study, tmp_path / "run", workers=1)
    advice = report.checks.query("not passed")["advice"]
    assert "plant.max_instances = 1" in report.plant_fault
    assert advice["final_error"] == "" and "max_instances" in advice["plant_faults"]


def test_a_failure_says_what_the_plant_does_with_no_control(tmp_path):
    study = drive_study(drive_fmu(tmp_path / "drive.fmu"))
    report = cosim.validate(study, tmp_path / "weak", overrides={"controller.ki": 0}, workers=1)
    assert report.notes == [
        "With no control, scenario 1 runs to its end, with a deviation of 1 rad/s and a final "
        "error of 1 rad/s. Under control these are 1 rad/s and 0.167 rad/s."
    ]
    study = drive_study(drive_fmu(tmp_path / "seizes.fmu", "error", "time >= 0.3"))
    (note,) = cosim.validate(study, tmp_path / "seized", workers=1).notes
    assert note.startswith("With no control, scenario 1 fails by itself") and "seized" in note


def test_a_cause_that_the_plant_only_printed_is_in_the_message(tmp_path):
    gives_up = '({ if (time >= 0.3) { puts("no oil left"); d->v[W] = 0.0 / 0.0; } 0; })'
    study = drive_study(drive_fmu(tmp_path / "drive.fmu", "error", gives_up))
    fault = cosim.validate(study, tmp_path / "run", workers=1).plant_fault
    assert "no oil left" in fault and "logged nothing" not in fault
