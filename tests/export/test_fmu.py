import zipfile

import numpy as np
import pytest
from fmpy.validation import validate_fmu

from cosim import validate
from export import export_controller
from export.metadata import read_metadata
from neuralpi import NeuralPIError, load_study
from tests.export.drivers import Fmu, closed_loop, onnx_step, run, tool
from tests.export.laws import GAINS, KINDS, run_of

FORMATS = ["fmu2", "fmu3"]
LOW = 60 - np.linspace(0.001, 0.03, 10)


@pytest.fixture(params=FORMATS)
def instance(request, exported, tmp_path):
    return lambda: Fmu(exported("grid", request.param), tmp_path)


@pytest.mark.parametrize(
    ("kind", "format"), [*((kind, "fmu2") for kind in KINDS), ("grid", "fmu3"), ("platoon", "fmu3")]
)
def test_fmu_and_onnx_agree_over_a_closed_loop(kind, format, runs, exported, tmp_path):
    study = runs(kind).study
    history = closed_loop(study, exported(kind))
    fmu = Fmu(exported(kind, format), tmp_path).initialize(**history[0][0])
    np.testing.assert_allclose(fmu.get("u"), history[0][1]["u"][0], rtol=0, atol=1e-10)
    worst = 0.0
    for inputs, outputs in history:
        fmu.step(study.controller.sample_time, **inputs)
        errors = [fmu.get(name.removesuffix("_next")) - x for name, x in outputs.items()]
        worst = np.maximum(worst, np.abs(errors).max())
    assert worst < 1e-10
    if limit := study.controller.limit:
        assert any((abs(outputs["w"]) == limit).any() for _, outputs in history)
    assert validate_fmu(str(exported(kind, format))) == []


@pytest.mark.parametrize("format", FORMATS)
def test_fmutool_accepts_it(format, exported):
    report = run(
        tool("fmutool"),
        "-input",
        exported("platoon" if format == "fmu3" else "grid", format),
        "-check",
    )
    assert "seems to be compliant" in report and "No semantic error" in report, report


@pytest.mark.parametrize("format", FORMATS)
def test_it_is_small_and_says_where_it_came_from(format, exported):
    assert exported("grid", format).stat().st_size < 200_000
    assert read_metadata(exported("grid", format)) == read_metadata(exported("grid"))


def test_variables(exported, tmp_path):
    description = Fmu(exported("platoon-tanh", "fmu2"), tmp_path).description
    variables = {each.name: each for each in description.modelVariables}
    assert {name.split("[")[0]: each.causality for name, each in variables.items()} == {
        "time": "independent",
        **dict.fromkeys(["y", "y_ref", "eta"], "input"),
        **dict.fromkeys(["u", "w"], "output"),
        "s": "local",
    }
    assert [float(variables[name].start) for name in ("y_ref", "eta[19]")] == [5.2, 2]
    assert [variables[name].unit for name in ("y[20]", "eta[1]")] == ["m/s", "m"]
    assert variables["y[3]"].description == "Measured speed, vehicle 3"
    assert float(variables["w[1]"].max) == 0.6


def test_declared_dependencies_are_the_true_ones(exported, tmp_path):
    fmu = Fmu(exported("platoon", "fmu2"), tmp_path)
    known = [each for each in fmu.description.modelVariables if each.start is not None]
    unknown = fmu.description.initialUnknowns
    references = [each.variable.valueReference for each in unknown]
    fmu.raw.enterInitializationMode()
    before, found = np.array(fmu.raw.getReal(references)), {name: set() for name in references}
    for variable in known:
        fmu.raw.setReal([variable.valueReference], [float(variable.start) + 0.1])
        for moved in np.flatnonzero(fmu.raw.getReal(references) != before):
            found[references[moved]].add(variable.name)
        fmu.raw.setReal([variable.valueReference], [float(variable.start)])
    assert list(found.values()) == [{x.name for x in each.dependencies} for each in unknown]

    fmu.raw.exitInitializationMode()
    fmu.set(y=4.0, y_ref=9.0, eta=1.0)
    np.testing.assert_array_equal(fmu.raw.getReal(references), before)
    assert all(each.dependencies == [] for each in fmu.description.outputs)


@pytest.mark.parametrize("step", [0.05, 0.025, 0.0025, 0.01 / 3, 0.007, 0.0001])
@pytest.mark.parametrize("start", [0.0, -3.3, 1e6])
def test_any_step_gives_the_sampled_behaviour(step, start, exported, tmp_path):
    """Sample k is taken in the step that holds its instant, with the inputs of that step."""
    fmu, sample = Fmu(exported("grid", "fmu2"), tmp_path), onnx_step(exported("grid"))
    fmu.initialize(start)
    state, taken = {"s_next": np.zeros((1, 10))}, 0
    for count in range(1, 211):
        y = LOW + 0.01 * np.sin(count)
        while taken < round(count * step / 0.01, 9):
            state = sample(y=y[None], y_ref=np.array([[60.0]]), s=state["s_next"])
            taken += 1
        size = start + count * step - fmu.time  # as masters compute it, with its rounding
        assert abs(fmu.step(size, y=y) - state["u"]).max() < 1e-12


def test_steps_far_below_the_slack_do_not_stall_the_clock(exported, tmp_path):
    fmu = Fmu(exported("grid", "fmu2"), tmp_path).initialize(y=LOW)
    fmu.step(1e-12)
    first = fmu.get("s")
    assert first.all()
    for _ in range(10):
        fmu.step(1e-12)
    np.testing.assert_array_equal(fmu.get("s"), first)


def test_saving_restoring_and_reset(instance):
    def go(fmu):
        return [fmu.step(0.004, y=LOW + k / 1000).tolist() for k in range(9)]

    fmu, other = instance().initialize(y=LOW), instance().initialize()
    first, raw, time = go(fmu), fmu.raw, fmu.time  # 3.6 samples: the clock is part of the state
    state = raw.getFMUState()
    second = go(fmu)
    assert second != first
    raw.setFMUState(state)
    other.raw.setFMUState(other.raw.deserializeFMUState(raw.serializeFMUState(state)))
    fmu.time = other.time = time
    assert go(fmu) == second == go(other)
    raw.reset()
    assert go(fmu.initialize(y=LOW)) == first


def test_instances_share_nothing(instance):
    many = [instance().initialize() for _ in range(20)]
    for _ in range(5):
        together = [fmu.step(0.01, y=LOW + k / 500) for k, fmu in enumerate(many)]
    np.testing.assert_array_equal(together[7], instance().initialize().step(0.05, y=LOW + 7 / 500))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_input_that_is_not_finite_changes_nothing(bad, instance):
    fmu, twin = instance().initialize(), instance().initialize()
    fmu.step(0.01, y=LOW), twin.step(0.01, y=LOW)
    with pytest.raises(Exception, match="failed"):
        fmu.set(y=np.where(np.arange(10) == 4, bad, 61.0))
    assert "y[5]" in fmu.log[-1]
    np.testing.assert_array_equal(fmu.step(0.01), twin.step(0.01))


def test_overflow_is_reported_and_the_state_kept(exported, tmp_path):
    fmu = Fmu(exported("platoon", "fmu2"), tmp_path).initialize()
    fmu.step(0.02, y=5.0)
    state = fmu.get("s")
    with pytest.raises(Exception, match="failed"):
        fmu.step(0.02, y=-1.7e308, y_ref=1.7e308)
    assert "not a finite number" in fmu.log[-1]
    np.testing.assert_array_equal(fmu.get("s"), state)


def test_calls_out_of_order_fail_and_say_why(instance):
    fmu = instance()
    with pytest.raises(Exception, match="failed"):
        fmu.step(0.01)
    assert "before initialization" in fmu.log[-1]
    with pytest.raises(Exception, match="failed"):
        fmu.initialize().set(s=1.0)
    assert "s[1]" in fmu.log[-1]
    with pytest.raises(Exception, match="failed"):
        fmu.step(1e300)
    assert "billion samples" in fmu.log[-1]


def test_a_binary_that_computes_something_else_is_not_written(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("export._c_ops.c_number", lambda x: repr(float(np.float32(x))))
    with pytest.raises(NeuralPIError, match="failed its own check"):
        export_controller(runs("grid-design-1"), tmp_path / "c.fmu", format="fmu2")
    assert not list(tmp_path.iterdir())


def test_names_stay_text(tmp_path):
    name = 'Zürich "Süd" */ #error <b>&amp; $nodes ??/ %s\\'
    study = load_study("ne39", GAINS | {"name": name})
    file = export_controller(run_of(study, tmp_path / "run"), format="fmu2")
    assert read_metadata(file)["study"] == name
    assert name in Fmu(file, tmp_path / "fmu").description.description
    assert zipfile.ZipFile(file).read("sources/controller.h").isascii()
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-Istandard"]
    run("cc", *flags, "fmu.c", cwd=tmp_path / "fmu" / "sources")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "format"), [("grid", "fmu3"), ("platoon", "fmu2")])
def test_the_shipped_fmu_gets_the_verdict_of_the_onnx_file(kind, format, runs, exported, tmp_path):
    keys = {"validation.scenarios": 3, "validation.duration": 8}
    onnx, fmu = (
        validate(runs(kind), tmp_path / each, controller=exported(kind, each), overrides=keys)
        for each in ("onnx", format)
    )
    assert onnx.checks["passed"].to_dict() == fmu.checks["passed"].to_dict()
    assert abs(onnx.trace - fmu.trace).max(axis=None) < 1e-10
