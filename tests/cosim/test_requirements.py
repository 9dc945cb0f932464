"""Each metric against closed forms, NumPy on the trace, and python-control."""

import shlex
import shutil
import tomllib
from xml.etree import ElementTree

import control
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import binomtest

import cosim
from cosim._loop.gauge import Gauge
from neuralpi import InputError, load_study
from neuralpi.study.requirements import Requirement
from neuralpi.systems.metrics import METRICS
from neuralpi_cli._layout import verdict_lines
from neuralpi_cli._main import main
from tests.cosim.lags import lags_study
from tests.cosim.studies import GRID, PLATOON, by_name, drive_study, failed
from tests.docs.blocks import ROOT, code_blocks

PAGE = "docs/requirements.md"
STEP = {"kind": "setpoint", "time": 1.5, "size": -2.0}


def wanting(study, **requirements):
    return study | {"requirements": [{"name": name} | x for name, x in requirements.items()]}


def of(signal, metric, **keys):
    return {"signal": signal, "metric": metric} | keys


def values(findings):
    return {check.name: check.value for check in findings.checks if check.required}


def test_the_schema_and_the_manual_have_every_metric():
    page = (ROOT / PAGE).read_text("utf-8")
    assert set(Requirement.model_fields["metric"].annotation.__args__) == set(METRICS)
    assert [key for key in [*METRICS, *Requirement.model_fields] if f"`{key}`" not in page] == [
        "name"
    ]


@pytest.mark.parametrize("block", [1, 7, 5000])
@pytest.mark.parametrize(
    ("metric", "frame", "expected"),
    [
        ("max", {}, 63),
        ("min", {}, 57),
        ("peak", {}, 63),
        ("final", {}, 60),
        ("mean", {}, 60),
        ("rms", {}, (3600 + 4.5) ** 0.5),
        ("noise", {}, 3 / 2**0.5),
        ("integral", {}, 120),
        ("absolute_integral", {}, 120),
        ("travel", {}, 24),
        ("rate", {}, 6 * np.pi),
        ("rate", {"lag": 500}, 12),
        ("time_outside", {"band": (0, 61.5)}, 2 / 3),
    ],
)
def test_metrics_of_two_cycles_of_a_sine_in_blocks_of_any_size(metric, frame, expected, block):
    x = (60 + 3 * np.sin(2 * np.pi * np.arange(3501) / 1000))[:, None, None]
    gauge = Gauge(metric, 1000, 3000, 0.001, **frame)
    for first in range(0, len(x), block):
        gauge.add(first, x[first : first + block])
    loose = metric in ("noise", "time_outside")
    assert gauge.value((1, 1)).item() == pytest.approx(expected, rel=2e-3 if loose else 1e-5)


@pytest.mark.parametrize(("setpoint", "events", "size"), [(1.0, [], 1.0), (0.0, [STEP], -2.0)])
@pytest.mark.parametrize(("kp", "ki"), [(5.0, 10.0), (2.0, 20.0)])
def test_a_step_is_measured_as_python_control_does(
    bench, drive_fmu, kp, ki, setpoint, events, size
):
    study = wanting(
        drive_study(drive_fmu, duration=9.0) | {"events": events},
        Overshoot=of("y", "overshoot"),
        RiseTime=of("y", "rise_time"),
        SettlingTime=of("y", "settling_time", band=0.02 * abs(size)),
    )
    keys = {"controller.kp": kp, "controller.ki": ki, "controller.setpoint": setpoint}
    plant = control.c2d(control.tf(1, [0.5, 0.1]), 0.01)
    loop = control.feedback(plant * (kp + control.tf(0.01 * ki, [1, -1], 0.01)))
    info = control.step_info(loop, np.arange(900) * 0.01)
    info["Overshoot"] /= 100
    found = values(bench(study, keys).findings())
    assert found == pytest.approx({name: info[name] for name in found}, rel=1e-5)


def test_steps_at_drawn_times_and_nodes_are_each_measured_from_their_own(bench, lags_fmu):
    drawn = {"time": {"uniform": [1, 3]}, "size": {"uniform": [1, 2]}, "count": 1}
    each = {"over": of("y", "overshoot"), "rise": of("y", "rise_time")}
    study = wanting(lags_study(lags_fmu, setpoint=0.0, coupling=0.0, ki=20), **each)
    study["controller"]["setpoint"] = [0.0, 0.0]
    fixed = values(bench(study | {"events": [STEP]}).findings())
    table = bench(study | {"events": [STEP | drawn]}).findings(8).scenarios
    assert fixed["over"] > 0.05
    for name in each:
        assert table[name].tolist() == pytest.approx([fixed[name]] * 8)


def test_windows_cut_steps_and_events_apart(bench, drive_fmu):
    ramp = {"kind": "setpoint", "time": 8.0, "size": 4.0, "ramp": 0.5}
    load = {"kind": "load", "variable": "load", "time": 14.0, "size": 2.0}
    study = wanting(
        drive_study(drive_fmu, duration=20.0) | {"events": [ramp, load]},
        first=of("y", "overshoot", window=[0, 8]),
        last=of("y", "overshoot"),
        after_ramp=of("y", "settling_time", band=0.05, window=[0, 14]),
        after_load=of("e", "settling_time", band=0.05),
        never=of("y", "settling_time", band=1e-9, window=[0, 2], max=5),
        too_short=of("y", "rise_time", window=[0, 0.05], max=5),
        torque=of("u", "settling_time", target=2.5, band=0.1),
    )
    findings = bench(study).findings()
    time, y, u = findings.worst.time, findings.worst.y[:, 0], findings.worst.u[:, 0]
    off = np.abs(y - 5) > 0.05
    assert values(findings) == pytest.approx(
        {
            "first": y[:800].max() - 1,
            "last": (y.max() - 5) / 4,
            "after_ramp": time[:1400][off[:1400]][-1] + 0.01 - 8,
            "after_load": time[off][-1] + 0.01 - 14,
            "never": None,
            "too_short": None,
            "torque": time[np.abs(u - 2.5) > 0.1][-1] + 0.01 - 14,
        }
    )
    assert failed(findings) == {"never", "too_short"}
    assert [by_name(findings)[name].worst_entry for name in ("last", "torque")] == ["w", "tau"]


def test_a_window_may_end_or_begin_with_a_step(bench, lags_fmu, tmp_path):
    (tmp_path / "steps.csv").write_text("time,setpoint\n0,0\n2,0\n2,1\n6,1\n6,-1\n")
    study = lags_study(lags_fmu, setpoint=0.0, ki=20, coupling=0.0)

    def figures(events, window):
        each = {"over": of("y", "overshoot"), "rise": of("y", "rise_time")}
        each["settles"] = of("y", "settling_time", band=0.04)
        each = {name: keys | {"window": window} for name, keys in each.items()}
        return values(bench(wanting(study | {"events": events}, **each)).findings())

    whole = figures([STEP], [0])
    assert figures([STEP, STEP | {"time": 6.0}], [1.5, 6]) == pytest.approx(whole)
    played = {"kind": "setpoint", "file": str(tmp_path / "steps.csv")}
    assert figures([played], [6]) == pytest.approx(whole, rel=1e-3)
    assert figures([played], [2, 6])["settles"] == figures([STEP | {"size": 1}], [0])["settles"]
    assert figures([STEP], [1.6])["rise"] is None


def test_a_step_at_the_end_of_a_window_cuts_only_what_it_moves(bench, lags_fmu):
    window = {"window": [1, 1.5]}
    study = wanting(
        lags_study(lags_fmu) | {"events": [STEP]},
        final=of("y[1]", "final", **window),
        impulse=of("u[1]", "integral", **window),
        energy=of("power", "integral", **window),
        error=of("e[1]", "peak", **window),
    )
    findings = bench(study).findings()
    trace = findings.worst
    assert values(findings) == pytest.approx(
        {
            "final": trace.y[75, 0],
            "impulse": 0.02 * trace.u[50:75, 0].sum(),
            "energy": trapezoid(trace.variables[50:76, 0], dx=0.02),
            "error": np.abs(1 - trace.y[50:75, 0]).max(),
        }
    )


@pytest.mark.parametrize("other", [{"time": 2.0}, {"time": 1.0, "duration": 1.5}])
def test_a_ramp_is_one_step_whatever_other_nodes_do(bench, lags_fmu, other):
    ramp = STEP | {"ramp": 1.0, "nodes": [1]}
    study = wanting(lags_study(lags_fmu, ki=20), over=of("y[1]", "overshoot"))
    study["controller"]["setpoint"] = [0.0, 0.0]
    events = [ramp, STEP | {"name": "other", "nodes": [2]} | other]
    findings = bench(study | {"events": events}).findings()
    assert values(findings)["over"] == pytest.approx(findings.worst.y[:, 0].min() / -2 - 1)


@pytest.mark.parametrize(("window", "first", "end"), [([0, 7.5], 250, 376), ([0, 8], 250, 400)])
def test_each_new_draw_of_a_set_point_is_a_step(bench, lags_fmu, window, first, end):
    again = STEP | {"time": 2.0, "size": {"uniform": [-9, 9]}, "interval": 3.0}
    study = wanting(
        lags_study(lags_fmu, ki=20) | {"events": [again]},
        over=of("y[1]", "overshoot", window=window),
        settles=of("y[1]", "settling_time", band=0.2, window=window),
    )
    findings = bench(study).findings()
    y, aim = findings.worst.y[first:end, 0], findings.worst.y_ref[:, 0]
    assert values(findings) == pytest.approx(
        {
            "over": ((y - aim[first]) / (aim[first] - aim[first - 1])).max(),
            "settles": 0.02 * (np.flatnonzero(np.abs(y - aim[first]) > 0.2)[-1] + 1),
        }
    )


def test_time_outside_counts_both_ends_of_its_window(bench, lags_fmu):
    study = wanting(
        lags_study(lags_fmu, setpoint=0.0) | {"events": [STEP]},
        whole=of("y", "time_outside", band=0.5),
        from_the_step=of("y", "time_outside", band=0.5, window=[1.5]),
        one_sample=of("y", "time_outside", band=1.99, window=[1.5]),
        always=of("y", "time_outside", band=[5, 6], window=[2, 3]),
    )
    findings = bench(study).findings()
    time = 0.02 * (np.abs(findings.worst.y[75:] + 2) > 0.5).sum(axis=0).max()
    assert values(findings) == pytest.approx(
        {"whole": time, "from_the_step": time, "one_sample": 0.02, "always": 1.0}
    )


def test_what_never_rises_meets_no_least_time(bench, lags_fmu):
    cases = [{"name": "sound"}, {"name": "dead", "parameters": {"gain[2]": 0.0}}]
    study = wanting(lags_study(lags_fmu) | {"cases": cases}, gentle=of("y", "rise_time", min=0.1))
    findings = bench(study).findings(2)
    check = by_name(findings)["gentle"]
    assert (check.passed, check.value, check.worst_case) == (False, None, "dead")
    assert [case["missed"].count("gentle") for case in findings.cases] == [0, 1]


def test_a_pattern_leaves_out_no_variable(bench, lags_fmu):
    study = wanting(lags_study(lags_fmu, bias=-2.0), least=of("*o*", "min"))
    findings = bench(study).findings()
    assert {"power", "load", "pole[2]"} <= set(findings.worst.variable_names)  # one is an output
    assert values(findings)["least"] == findings.worst.variables.min() <= -2
    for name, hint in (("pole[3]", r"has 'pole\[1\]', 'pole\[2\]'"), ("heat", "'load'")):
        with pytest.raises(InputError, match=hint):
            bench(wanting(study, one=of(name, "max")))


def test_nodes_variables_and_units_on_the_grid(bench):
    requirements = wanting(
        {},
        rocof=of("y", "rate", over=0.5, nodes=[2, 10], max=1),
        one=of("u[3]", "integral", window=[1, 3]),
        angle=of("theta", "max", min=0.3, max=0.7),
        nadir=of("y", "min", min=59.99),
    )
    findings = bench("ne39", GRID | requirements | {"validation.record": "eta[1]"}).findings()
    trace, checks = findings.worst, by_name(findings)
    rates = np.abs(trace.y[50:] - trace.y[:-50])[:, [1, 9]].max(axis=0) / 0.5
    assert (checks["rocof"].value, checks["rocof"].unit) == (pytest.approx(rates.max()), "Hz/s")
    assert checks["rocof"].worst_entry == ["bus 31", "bus 39"][rates.argmax()]
    assert checks["one"].value == pytest.approx(0.01 * trace.u[100:300, 2].sum())
    angle = checks["angle"]
    assert (angle.worst_entry, angle.bound, angle.limit) == ("theta[10]", "at least", 0.3)
    assert (angle.value, angle.unit, angle.passed) == (trace.variables[:, 9].max(), "rad", False)
    assert trace.variable_names[10] == "eta[1]"
    assert trace.variables[:, 10] == pytest.approx(trace.variables[:, 0] - trace.variables[:, 1])
    assert checks["nadir"].value == trace.y.min() and checks["nadir (built in)"].limit == 0.2


def test_the_checks_that_are_built_in_are_the_same_metrics(bench):
    requirements = wanting(
        {},
        a=of("e", "peak", window=[9.5]),
        b=of("e", "peak"),
        c=of("gaps", "min"),
        d=of("effort", "peak"),
    )
    table = bench("platoon", PLATOON | requirements).findings(3).scenarios
    built_in = table[["final_error", "deviation", "least_gap", "largest_action"]]
    assert (table[list("abcd")].to_numpy() == built_in.to_numpy()).all()


def test_a_requirement_holds_in_its_cases_alone(bench, drive_fmu):
    cases = [{"name": f"trip {j}", "parameters": {"inertia": j}} for j in (0.3, 0.6)]
    cases.append({"name": "heavy", "parameters": {"inertia": 1.0}})
    over = of("y", "overshoot", max=0.14)
    study = drive_study(drive_fmu) | {"cases": cases}
    findings = bench(wanting(study, all=over, some=over | {"cases": "trip *"})).findings(3)
    checks = by_name(findings)
    assert failed(findings) == {"all"}
    assert (checks["all"].worst_case, checks["some"].worst_case) == ("heavy", "trip 0.6")
    assert findings.scenarios["passed"].tolist() == [True, True, False]
    assert [case["missed"] for case in findings.cases] == [[], [], ["all"]]
    assert findings.cases[2]["figures"]["some"] is None


def test_a_plot_of_another_scenario_names_the_worst(drive_fmu, tmp_path):
    cases = [{"name": str(j), "parameters": {"inertia": j}} for j in (0.3, 1.0)]
    study = drive_study(drive_fmu) | {"cases": cases}
    study = wanting(study, over=of("y", "overshoot", max=0.2), fast=of("y", "rate", max=100))
    report = cosim.validate(study, tmp_path, workers=1)
    page, (drawn, worst) = report.path.read_text("utf-8"), report.scenarios["fast"][::-1]
    assert f"Scenario 2, w: rate {drawn:.4g}. The worst is scenario 1: {worst:.4g}" in page
    assert page.count("The worst is scenario 1:") == 1 and "The worst is scenario 2:" not in page


def test_a_share_is_judged_by_its_lower_bound(drive_fmu, tmp_path):
    load = {"kind": "load", "variable": "load", "time": 2.0, "size": {"uniform": [0, 1]}}
    study = drive_study(drive_fmu, scenarios=50, duration=6.0) | {"events": [load]}
    most = of("load", "max", max=0.9)
    study = wanting(study, modest=most | {"share": 0.7}, bold=most | {"share": 0.85})
    report = cosim.validate(study, tmp_path / "run", workers=1)
    met = int((report.scenarios["bold"] <= 0.9).sum())
    low = binomtest(met, 50).proportion_ci(0.95, "exact").low
    assert 0.7 < low < 0.85 < met / 50 < 1
    assert report.checks["passed"][["modest", "bold"]].tolist() == [True, False]
    assert report.checks["share"]["bold"] == pytest.approx(
        {"min": 0.85, "value": met / 50, "low": low}
    )
    words = rf"bold: 0\.9\d+; it must be at most 0\.9 in 85\.0% of .* is in {met / 50:.1%}"
    with pytest.raises(AssertionError, match=words):
        report.assert_passed()
    shown = f"ok: {met / 50:.1%} meet it, at least {low:.1%}; 70.0% must"
    assert any(line.startswith("modest") and shown in line for line in verdict_lines(report))
    keys, junit = {"requirements.bold": None}, tmp_path / "junit.xml"
    cosim.validate(
        study, tmp_path / "other", overrides=keys, junit=junit, workers=1
    ).assert_passed()
    suite = ElementTree.parse(junit).getroot()[0]
    assert suite.get("failures") == "0" and "modest" in [case.get("name") for case in suite]
    assert not cosim.replay(tmp_path / "other", report.checks["worst_scenario"]["modest"]).passed


def test_a_loop_that_diverges_meets_no_requirement(bench, drive_fmu):
    early = {"window": [0, 0.1]}
    study = wanting(
        drive_study(drive_fmu),
        a=of("y", "max", max=1, **early),
        b=of("y", "min", min=-1e30, **early),
        c=of("y", "overshoot", max=1),
    )
    assert {"a", "b", "c"} <= failed(bench(study, {"controller.kp": -50}).findings())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (of("lod", "max"), "no variable 'lod'. Did you mean 'load'"),
        (of("y", "overshot"), "'overshoot'"),
        (of("y", "max", window=[1, 4.5]), "window reaches 4.5 s"),
        (of("y", "max", window=[4]), "window reaches 4 s"),
        (of("y", "max", window=[2, 1]), "is empty"),
        (of("y", "travel", window=[1.001, 1.012]), "too few samples"),
        (of("y", "rate", over=5), "too few samples"),
        (of("y", "rate", over=0.015), "no multiple"),
        (of("u", "overshoot"), "needs a set point"),
        (of("y", "settling_time"), "needs a band"),
        (of("y", "max", band=1), "no use of band"),
        (of("y", "max", nodes=[2]), "names node 2"),
        (of("y[2]", "max"), "names node 2"),
        (of("gaps", "min"), "no gaps"),
        (of("y", "max", cases=["winter"]), "no case 'winter'"),
        (of("y", "max", max=2, share=0.9), "takes 36 different scenarios"),
        (of("y", "max", min=2, max=1), "Swap them"),
    ],
)
def test_what_cannot_be_measured_is_refused_before_any_work(drive_fmu, tmp_path, keys, words):
    with pytest.raises(InputError, match=rf"requirements\[1\].*{words}"):
        cosim.validate(wanting(drive_study(drive_fmu), one=keys), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [(of("y", "overshoot"), "starts at its set point"), (of("*", "max"), "one unit")],
)
def test_what_does_not_apply_to_the_grid_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        cosim.validate(
            "ne39", tmp_path / "run", overrides=GRID | {"requirements.one": keys}, workers=1
        )
    assert not (tmp_path / "run").exists()


def test_requirements_are_set_by_name():
    keys = {"requirements.a.b": of("y", "max", max=1), "requirements.a.b.max": 2}
    keys |= {"requirements.c.signal": "u", "requirements.c.metric": "rms"}
    study = load_study("ne39", keys)
    assert [(one.name, one.max) for one in study.requirements] == [("a.b", 2), ("c", None)]
    assert len(load_study(study, {"requirements.c": None}).requirements) == 1
    with pytest.raises(InputError, match="no requirement 'd'"):
        load_study(study, {"requirements.d": None})
    with pytest.raises(InputError, match="2 are called 'c'"):
        load_study(study, {"requirements": [study.requirements[1].model_dump()] * 2})


@pytest.mark.slow
def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "examples/conveyor", tmp_path / "copy"))
    example = tomllib.loads((folder / "conveyor.toml").read_text())["requirements"]
    assert all(
        one in example for one in tomllib.loads(code_blocks(PAGE, "toml")[0])["requirements"]
    )
    for line in "".join(code_blocks(PAGE, "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    report = cosim.open_report("runs/tighter")
    assert report.checks["limit"]["belt_torque"] == 5.5
    assert {"belt", "power", "twist"} <= set(report.trace)
    exec(*code_blocks(PAGE, "python"), names := {})
    names["test_the_motors_are_gentle"](tmp_path / "gentle")
