"""Events, cases and set points through the master, against loops that are written out here."""

import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cosim
import export
from neuralpi import InputError
from neuralpi_cli import main
from tests.cosim.studies import GRID, drive_study
from tests.docs.blocks import code_blocks

SAMPLES = np.arange(401)
STEP = {"kind": "setpoint", "time": 1.5, "size": 2.0}


def by_hand(y_ref, load=0.0, inertia=0.5, works=1.0, start=0.0, action=0.0):
    """The drive's speed and torque, from the exact solution under a held input."""
    decay, w, tau, s = np.exp(-0.1 / inertia * 0.01), [start], [], 0.0
    for goal, pull, share in np.broadcast(y_ref, load + 0 * SAMPLES, works):
        error = goal - w[-1]
        tau.append(share * (action + 5 * error + 10 * s))
        s += 0.01 * error
        w.append(decay * w[-1] + (1 - decay) * (tau[-1] - pull) / 0.1)
    return np.array(w[:-1]), np.array(tau)


def test_the_cost_and_the_checks_follow_a_moving_set_point(bench, drive_fmu):
    outcome = bench(drive_study(drive_fmu), {"events": [STEP]}).run(1)
    y_ref = 1 + 2.0 * (SAMPLES >= 150)
    w, tau = by_hand(y_ref)
    assert_allclose(outcome.trace.y[:, 0], w, atol=1e-8)
    assert outcome.trace.y_ref[:, 0].tolist() == y_ref.tolist()
    (row,), error = outcome.rows, np.abs(y_ref - w)
    assert row["transient_cost"] == pytest.approx(error[1:].sum() + (tau[:-1] ** 2).sum())
    assert row["deviation"] == pytest.approx(error.max())
    assert row["final_error"] == pytest.approx(error[-21:].max(), rel=1e-5)


def test_a_ramp_that_is_far_shorter_than_a_sample_is_not_lost(bench, drive_fmu):
    trace = bench(drive_study(drive_fmu), {"events": [STEP | {"ramp": 1e-300}]}).run(1).trace
    assert trace.y_ref[:, 0].tolist() == (1 + 2.0 * (SAMPLES > 150)).tolist()


def test_each_case_runs_with_its_own_parameters_and_events(bench, drive_fmu):
    load = {"kind": "load", "variable": "load", "time": 1.0, "size": 0.5, "ramp": 1.0}
    failure = {"kind": "actuator_failure", "time": 0.5, "duration": 0.2}
    cases = [
        {"name": "heavy", "parameters": {"inertia": 2.0}, "setpoint": -1},
        {"name": "loaded", "events": [load]},
        {"name": "dropout", "events": [failure]},
    ]
    simulation = bench(drive_study(drive_fmu), {"cases": cases})
    expected = (
        by_hand(-1, inertia=2.0),
        by_hand(1, load=0.5 * np.clip(SAMPLES / 100 - 1, 0, 1)),
        by_hand(1, works=(SAMPLES < 50) | (SAMPLES >= 70)),
    )
    assert list(simulation.job.scenario_numbers) == [1, 2, 3]
    findings = simulation.findings(3)
    for number, (w, tau) in enumerate(expected, 1):
        assert_allclose(simulation.run(number).trace.y[:, 0], w, atol=1e-8)
        assert findings.scenarios["largest_action"][number - 1] == pytest.approx(abs(tau).max())
    assert findings.scenarios["case"].tolist() == ["heavy", "loaded", "dropout"]
    assert findings.scenarios["event"].tolist() == [
        "none",
        "load at 1 s over 1 s: load +0.5",
        "actuator_failure at 0.5 s for 0.2 s: node 1",
    ]
    assert [(one.name, one.scenarios) for one in findings.applied] == [
        ("loaded: load", 1),
        ("dropout: actuator_failure", 1),
    ]


def test_the_table_holds_the_draws_that_were_run(bench, drive_fmu):
    event = {"kind": "setpoint", "time": {"uniform": [1, 2]}, "size": {"normal": [0, 1]}}
    keys = {"events": [event], "plant.parameters": {"inertia": {"uniform": [0.5, 1]}}}
    table = bench(drive_study(drive_fmu), keys).findings(3).scenarios
    columns = ["drawn.setpoint.time", "drawn.setpoint", "drawn.parameter inertia", "transient_cost"]
    for time, size, inertia, cost in table[columns].to_numpy():
        y_ref = 1 + size * (time <= SAMPLES / 100)
        w, tau = by_hand(y_ref, inertia=inertia)
        assert cost == pytest.approx(abs(y_ref - w)[1:].sum() + (tau[:-1] ** 2).sum())


def test_a_warm_plant_is_taken_over_from_the_initial_action(bench, drive_fmu):
    keys = {"scenarios.warm_up": 2.0, "controller.initial_action": 3.0}
    keys["events"] = [{"kind": "load", "variable": "load", "size": 2.5}]
    trace = bench(drive_study(drive_fmu), keys).run(1).trace
    w, tau = by_hand(1, load=2.5, start=5 * (1 - np.exp(-0.4)), action=3.0)
    assert_allclose(np.c_[trace.y, trace.u], np.c_[w, tau], atol=1e-7)


def test_the_native_model_meets_the_same_events_as_the_fmu(tmp_path):
    events = [
        {"kind": "outage", "count": 2},
        {"kind": "setpoint", "time": 0.3, "size": 0.02, "ramp": 0.5},
        {"kind": "parameter", "variable": "inertia", "factor": {"uniform": [0.5, 1]}, "time": 0.2},
        {"kind": "load", "size": {"normal": [0, 0.3]}, "interval": 0.1, "count": 3},
        {"kind": "link_failure", "count": 2, "time": 0.4},
    ]
    cases = [{"name": "=1+1"}, {"name": "damped", "parameters": {"damping[*]": 2}}]
    keys = GRID | {"events": events, "cases": cases, "validation.duration": 1.5}
    report = cosim.validate("ne39", tmp_path, overrides=keys | {"validation.scenarios": 2})
    assert 0 < report.checks["value"]["model_error"] < 2e-4
    table = pd.read_csv(tmp_path / "scenarios.csv")
    assert table["case"].tolist() == ["'=1+1", "damped"]
    assert table["event"].str.contains(r"outage at 0 s: line \d+-\d+, line \d+-\d+").all()
    assert pd.read_csv(tmp_path / "trace.csv")["y_ref"].iloc[-1] == 60.02


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"events": [STEP | {"time": 4.0}]}, r"events\[1\] begins at 4 s"),
        ({"events": [{"kind": "load", "size": 1}]}, r"plant\.loads: .*A load with no variable"),
        ({"events": [{"kind": "link_failure"}]}, "exchange no messages"),
        ({"events": [STEP | {"name": "a"}] * 2}, "is called 'a' too"),
        ({"cases": [{"name": "a", "parameters": {"tau": 1}}]}, "'tau' is set by the controller"),
        ({"cases": [{"name": "a"}, {"name": "b"}], "validation.scenarios": 1}, "'b' would never"),
        ({"controller.setpoint": [1, 2]}, "has 2 entries, but the plant has 1"),
    ],
)
def test_what_cannot_be_run_is_refused(drive_fmu, tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        cosim.validate(drive_study(drive_fmu), tmp_path / "run", overrides=keys)
    assert not (tmp_path / "run").exists()


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """The folder in which the commands of docs/events.md have run, and passed."""
    folder, page = tmp_path_factory.mktemp("events"), "docs/events.md"
    names = "Drives.mo", "drives.toml", "loaded.toml", "cases.csv", "profile.csv"
    texts = [text for kind in ("modelica", "toml", "csv") for text in code_blocks(page, kind)]
    for name, text in zip(names, texts, strict=True):
        (folder / name).write_text(text, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in "".join(code_blocks(page, "sh")).splitlines():
            assert main(shlex.split(line)[1:]) == 0, line
    return folder


@pytest.mark.slow
def test_the_manuals_examples(manual):
    table = pd.read_csv(manual / "runs/table/scenarios.csv")
    assert table["case"].tolist() == ["worn", "cold start", "recipe"] * 2
    assert table["drawn.jam.time"].between(4, 5).all()
    trace = pd.read_csv(manual / "runs/drives/trace.csv")
    assert trace[["y_ref[1]", "y_ref[2]"]].iloc[[0, -1]].to_numpy().tolist() == [[1, 0.8], [3, 2.8]]
    assert_allclose(trace[["y[1]", "y[2]"]].iloc[-1], [3, 2.8], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fmu2", "fmu3"])
def test_an_exported_fmu_follows_each_nodes_set_point_as_the_onnx_does(manual, bench, form):
    run = manual / "runs/drives"
    file = export.export_controller(run, manual / f"{form}.fmu", format=form)
    ours, theirs = (bench(run, controller=one).run(2).trace for one in (None, file))
    assert_allclose(theirs.u, ours.u, atol=1e-10)
