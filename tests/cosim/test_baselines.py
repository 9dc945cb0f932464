"""Other controllers on the same scenarios, against the drive's exact solution and SciPy."""

import json
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from scipy import stats

import cosim
from cosim._loop.heartbeat import Heartbeat
from cosim._loop.job import Task
from cosim._loop.simulation import Simulation
from cosim._report.baselines import paired
from cosim._validation.baselines import baseline_jobs
from cosim._validation.readiness import check_can_validate
from cosim._verdict import Check
from export import export_controller
from neuralpi import InputError, load_study
from neuralpi_cli._layout import verdict_lines
from tests.cosim.lags import lags_study
from tests.cosim.report.findings import figures_of, noisy_findings, strict_record
from tests.cosim.studies import GRID, drive_by_hand, drive_study
from tests.docs.blocks import ROOT, code_blocks

LOAD = {"kind": "load", "variable": "load", "time": 1.0, "size": {"uniform": [0.5, 2.0]}}
SOFT = {"kind": "linear", "name": "<b>soft</b>", "kp": 2.0, "ki": 3.0}
HARDEST = {"name": "hardest", "signal": "u", "metric": "peak", "window": [1.0], "max": 50.0}


def policy(file, weights):
    """Someone else's network, in float32 and with names of its own."""
    weights = np.array(weights, dtype=np.float32)
    ports = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["N", size])]
        for name, size in zip(("obs", "action"), weights.shape, strict=True)
    ]
    node = helper.make_node("MatMul", ["obs", "weights"], ["action"])
    graph = helper.make_graph(
        [node], "policy", *ports, [numpy_helper.from_array(weights, "weights")]
    )
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=opsets), file)
    return str(file)


@pytest.fixture
def trace_of(bench, tmp_path):
    """`trace_of(study, baseline)`: its first scenario, in this process."""

    def run(study, baseline, overrides=None):
        job = bench(study, {"baselines": [baseline]} | (overrides or {})).job
        (one,) = baseline_jobs(job)
        folder = tmp_path / f"worker-{len(list(tmp_path.iterdir()))}"
        folder.mkdir()
        for name, file in one.job.files.items():
            shutil.copyfile(file, folder / name)
        simulation = Simulation(one.job, folder, Heartbeat(folder))
        trace = simulation.perform(Task("baseline", (1,))).trace
        simulation.close()
        return trace

    return run


@pytest.fixture(scope="module")
def compared(drive_fmu, tmp_path_factory):
    """The report with baselines of every kind, and that of the soft gains as the controller."""
    folder = tmp_path_factory.mktemp("baselines")
    study = drive_study(drive_fmu, scenarios=12, stress={"noise": 1e-4, "delay": 1})
    study |= {"events": [LOAD], "requirements": [HARDEST]}
    gains = {"controller.kp": 2.0, "controller.ki": 3.0}
    soft = cosim.validate(study, folder / "soft", overrides=gains, workers=1)
    fmu = export_controller(folder / "soft", folder / "soft.fmu", format="fmu2")
    baselines = [
        SOFT,
        {"kind": "file", "name": "onnx", "file": str(folder / "soft/controller.onnx")},
        {"kind": "file", "name": "fmu", "file": str(fmu)},
        {"kind": "none"},
        {"kind": "linear", "name": "unstable", "kp": -200.0},
    ]
    return cosim.validate(study | {"baselines": baselines}, folder / "run", workers=1), soft


@pytest.mark.parametrize("name", [SOFT["name"], "onnx", "fmu"])
@pytest.mark.slow
def test_a_baseline_gets_what_it_would_as_the_controller(name, compared):
    report, soft = compared
    table = report.baselines.loc[name]
    assert table.index[0] == "hardest"
    for check, column in {"hardest": "hardest", "transient_cost": "transient_cost"}.items():
        row = table.loc[check]
        assert row["value"] == pytest.approx(soft.checks["value"][check], rel=1e-9)
        assert row["controller"] == report.checks["value"][check]
        test = stats.ttest_rel(report.scenarios[column], soft.scenarios[column])
        assert (row["low"], row["high"]) == pytest.approx(test.confidence_interval(), rel=1e-6)
        assert row["better"] == ("controller" if test.statistic < 0 else "baseline")
    assert table["passed"].to_dict() == soft.checks["passed"][table.index].to_dict()


@pytest.mark.slow
def test_baselines_that_fail_leave_the_verdict_alone(compared):
    report, _ = compared
    record = strict_record(report.path.with_name("report.json"))
    *_, alone, unstable = record["baselines"]
    assert (report.passed, report.plant_fault) == (True, None)
    assert (alone["passed"], unstable["passed"]) == (False, False)
    assert record["without_controller"]["checks"][0] == alone["checks"][0]
    assert report.baselines["value"]["no control", "hardest"] == 0
    assert "diverged in scenario 1" in unstable["notes"][0]
    assert unstable["paired"]["transient_cost"]["scenarios"] == 0
    assert report.baselines["value"]["unstable", "completed"] == 0


@pytest.mark.slow
def test_the_page_and_the_terminal_show_them_all(compared):
    report, _ = compared
    page, lines = report.path.read_text(encoding="utf-8"), list(verdict_lines(report))
    assert "&lt;b&gt;soft" in page
    assert "<b>soft" not in page
    assert page.count('data-field="baseline"') == len(report.baselines)
    assert len(figures_of(report.path)["Transient cost"]["data"]) == 6
    row = report.baselines.loc["fmu", "transient_cost"]
    line = lines[max(n for n, x in enumerate(lines) if x.startswith("transient_cost")) + 1]
    assert line.count(f"{row.difference:+.4g} ({row.low:.4g} to {row.high:.4g})") == 3
    assert cosim.open_report(report.path.parent).baselines.equals(report.baselines)


@pytest.mark.slow
def test_the_run_keeps_their_files_and_is_bound_to_them(compared, tmp_path):
    run = shutil.copytree(compared[0].path.parent, tmp_path / "run")
    inputs = json.loads((run / "report.json").read_text())["tested"]["inputs"]
    assert {"baselines[2].file", "baselines[3].file"} <= {one["role"] for one in inputs}
    kept = run / tomllib.loads((run / "study.toml").read_text("utf-8"))["baselines"][2]["file"]
    assert run in kept.parents
    assert cosim.open_report(run).passed
    kept.write_bytes(kept.read_bytes() + b" ")
    assert "has changed" in cosim.open_report(run).not_validated


def test_fixed_gains_are_the_textbook_pid(drive_fmu, trace_of):
    study = drive_study(drive_fmu)
    np.testing.assert_allclose(trace_of(study, SOFT).u[:, 0], drive_by_hand(400, 0, 2, 3)[1])
    trace = trace_of(study, {"kind": "linear", "kp": 3.0, "kd": 0.1, "dead_band": 0.2})
    error = np.maximum(1 - trace.y[:, 0] - 0.2, 0)
    slope = np.diff(error, prepend=error[0]) / 0.01
    np.testing.assert_allclose(trace.u[:, 0], 3 * error + 0.1 * slope, atol=1e-12)
    limited = trace_of(study, SOFT, {"controller.limit": 0.5, "controller.initial_action": 0.1})
    assert (limited.u.max(), limited.s[1, 0]) == (0.5, 0)
    assert (trace_of(study, {"kind": "none"}, {"controller.initial_action": 0.1}).u == 0.1).all()


def test_lost_messages_reach_a_baseline_that_has_any(bench, trace_of):
    keys = GRID | {"validation.duration": 1.0, "validation.stress.message_loss": 0.5}
    same = {"kind": "linear", "kp": 20, "ki": 40}
    ours = bench("ne39", keys).run(1).trace
    together = trace_of("ne39", same | {"consensus_gain": 1.0}, keys)
    np.testing.assert_allclose(together.u, ours.u, atol=1e-12)
    apart = trace_of("ne39", same, keys)
    np.testing.assert_allclose(np.diff(apart.s, axis=0), 0.01 * (60 - apart.y[:-1]), atol=1e-15)


def test_an_onnx_file_with_more_observations_than_actions(drive_fmu, trace_of, tmp_path):
    study = drive_study(drive_fmu, stress={"delay": 2})
    study["events"] = [LOAD, {"kind": "setpoint", "time": 2.0, "size": 0.5}]
    observations = [{"name": "e", "scale": 4.0}, {"name": "y_ref", "offset": -1.0}, "u", "load"]
    baseline = {
        "kind": "file",
        "file": policy(tmp_path / "policy.onnx", [[0.5], [0.25], [0.125], [0.25]]),
        "observations": observations,
        "drives": {"name": "u", "scale": 2.0, "offset": 0.1},
    }
    trace = trace_of(study, baseline)
    late = np.maximum(np.arange(401) - 2, 0)
    y, load, y_ref, u = trace.y[late, 0], trace.variables[late, 0], trace.y_ref[:, 0], trace.u[:, 0]
    action = 2 * (y_ref - y) + 0.25 * (y_ref - 1) + 0.125 * np.r_[0, u[:-1]] + 0.25 * load
    np.testing.assert_allclose(u, 2 * action + 0.1, atol=1e-5)
    assert (load[-1] > 0.5, y_ref[-1]) == (True, 1.5)


def test_an_onnx_file_that_drives_one_node_of_two(lags_fmu, bench, tmp_path):
    names = {"observations": ["e[2]", {"name": "y[1]", "scale": 3.0}], "drives": "u[2]"}
    keys = {"validation.controller": names, "controller.initial_action": [0.25, 0.0]}
    file = policy(tmp_path / "policy.onnx", [[2.0], [0.125]])
    simulation = bench(lags_study(lags_fmu), keys, controller=file)
    trace, setpoint = simulation.run(1).trace, simulation.job.study.controller.setpoint
    assert (trace.u[:, 0] == 0.25).all()
    wanted = 2 * (setpoint - trace.y[:, 1]) + 0.375 * trace.y[:, 0]
    np.testing.assert_allclose(trace.u[:, 1], wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("baseline", "words"),
    [
        ({"kind": "file"}, r"baselines\[1\].measurements: .* no input 'y'"),
        ({"kind": "file", "observations": "e"}, r"baselines\[1\].observations: come to 1 values"),
        ({"kind": "file", "observations": ["e", "e[2]"]}, r"there is no 'e\[2\]'"),
        ({"kind": "file", "observations": ["e", "laod"]}, r"baselines\[1\].observations.*'laod'"),
        ({"kind": "file", "observations": ["e", "y"], "drives": "y"}, "'y' is no action"),
        ({"kind": "file", "observations": ["e", "y"], "drives": ["u", "u[1]"]}, "a node twice"),
        ({"kind": "linear", "kp": [1, 2]}, r"baselines\[1\].kp: has 2 entries"),
        ({"kind": "linear", "ki": 1, "consensus_gain": 1}, "controller.communication"),
        ({"kind": "linear", "edge_feedback": "tanh"}, "only a platoon"),
        ({"kind": "none", "kp": 1}, "unknown key"),
        ({"kind": "none", "name": "old"}, "2 are called 'old'"),
    ],
)
def test_a_bad_baseline_is_refused_before_any_work(baseline, words, drive_fmu, tmp_path):
    if baseline["kind"] == "file":
        baseline = baseline | {"file": policy(tmp_path / "policy.onnx", [[1.0], [1.0]])}
    study = drive_study(drive_fmu) | {"baselines": [baseline, {"kind": "linear", "name": "old"}]}
    with pytest.raises(InputError, match=words):
        cosim.validate(study, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.raises(InputError, match=words):
        check_can_validate(load_study(study))


def test_a_plant_that_runs_once_takes_no_baseline(drive_fmu, bench):
    job = bench(drive_study(drive_fmu) | {"baselines": [SOFT]}).job
    job.plant.info = replace(job.plant.info, runs_once=True)
    with pytest.raises(InputError, match="only once"):
        baseline_jobs(job)


def test_a_baseline_is_set_by_its_name():
    keys = {"baselines.old": {"kind": "linear", "kp": 3}, "baselines.old.ki": 4}
    study = load_study("ne39", keys)
    assert [(one.name, one.kp, one.ki) for one in study.baselines] == [("old", 3, 4)]
    assert load_study(study, {"baselines.old": None}).baselines == []


@pytest.mark.parametrize(
    ("theirs", "keys", "better"),
    [
        ([2.0, 3.1, 4.0], {}, "controller"),
        ([2.0, 3.1, 4.0], {"bound": "at least"}, "baseline"),
        ([2.0, 3.1, 4.0], {"range": (0, 9)}, None),
        ([2.0, 3.1, 4.0], {"required": True, "limit": None}, None),
        ([0.0, 4.0, 3.5], {}, None),
        ([0.0, 1.01, np.inf], {}, None),
        ([2.0, 3.01, np.inf], {}, "controller"),
    ],
)
def test_who_is_better(theirs, keys, better):
    check = replace(Check("x", True, 3, 9), **keys)
    ours = noisy_findings(load_study("ne39"), 1, 3, 2, checks=[check])
    ours = replace(ours, figures={"x": np.array([1.0, 2.0, 3.0])})
    assert paired(ours, replace(ours, figures={"x": np.array(theirs)}))["x"]["better"] == better


def test_with_nothing_drawn_the_difference_is_exact():
    ours = noisy_findings(load_study("ne39"), 1, 2, 2, checks=[Check("x", True, 3, 9)])
    ours = replace(ours, figures={"x": np.array([1.0, 2.0])}, is_random=False)
    pair = paired(ours, replace(ours, figures={"x": np.array([0.0, 5.0])}))["x"]
    assert pair["difference"] == {"value": -1, "low": -1, "high": -1}


@pytest.mark.slow
def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "examples/conveyor", tmp_path / "copy"))
    policy("policy.onnx", [[0.5], [0.5], [0.0]])
    with (folder / "conveyor.toml").open("a") as study:
        study.write("\n".join(code_blocks("docs/other-controllers.md", "toml")[2:]))
    table = cosim.validate("conveyor.toml", "run", workers=1).baselines
    assert table.index.unique("baseline").tolist() == ["today", "no control", "agent"]
    assert table["better"]["today", "rides_through"] == "controller"
