"""What a study asks for is done or refused, and the report counts what was done."""

import numpy as np
import onnx
import pytest

import cosim
from neuralpi import InputError
from neuralpi.scenarios.draws import random_stream
from tests.cosim.studies import GRID, drive_study
from tests.scenarios.stored_draws import validation_scenarios

SHORT = GRID | {"validation.duration": 2.0}


def applied(findings):
    return {one.name: one for one in findings.applied}


@pytest.mark.parametrize("time", [1.995, 2.0, 50.0, 1e300])
@pytest.mark.parametrize(
    ("key", "stress", "words"),
    [
        ("scenarios.load_time", None, "no load would step"),
        ("validation.stress.fault_time", "failed_actuators", "no actuator would fail"),
        ("validation.stress.fault_time", "lost_links", "no link would be lost"),
        ("validation.stress.fault_time", "line_outages", "nothing would trip"),
    ],
)
def test_what_would_come_at_or_after_the_end_is_refused(tmp_path, time, key, stress, words):
    keys = SHORT | {key: time} | ({f"validation.stress.{stress}": 1} if stress else {})
    with pytest.raises(InputError, match=f"{key}: .*{words}"):
        cosim.validate("ne39", tmp_path / "run", overrides=keys)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("time", [3.995, {"uniform": [1, 5]}, {"normal": [3, 1]}])
def test_a_disturbance_that_some_scenarios_would_miss_is_refused(drive_fmu, tmp_path, time):
    study = drive_study(drive_fmu)
    study["plant"]["disturbances"] = [{"kind": "step", "variable": "load", "size": 1, "time": time}]
    with pytest.raises(InputError, match="scenario of 4 s is over"):
        cosim.validate(study, tmp_path / "run")


@pytest.mark.parametrize(("interpolation", "time"), [("linear", 4), ("hold", 9)])
def test_a_series_that_moves_only_after_the_end_is_refused(
    drive_fmu, tmp_path, interpolation, time
):
    (file := tmp_path / "load.csv").write_text("time,load\n0,0\n4,0\n9,1\n")
    study = drive_study(drive_fmu)
    series = {"kind": "series", "variable": "load", "file": str(file)}
    study["plant"]["disturbances"] = [series | {"interpolation": interpolation}]
    with pytest.raises(InputError, match=f"first changes at {time} s"):
        cosim.validate(study, tmp_path / "run")


@pytest.mark.parametrize("setpoint", [0.0, 1e-12])
def test_a_loop_that_nothing_moves_is_said_to_be_untested(drive_fmu, tmp_path, setpoint):
    keys = {"controller.setpoint": setpoint}
    notes = cosim.validate(drive_study(drive_fmu), tmp_path, overrides=keys, workers=1).notes
    assert any("Nothing moved the loop" in note for note in notes) == (setpoint == 0)


def test_the_detailed_model_of_an_fmu_is_refused(drive_fmu, tmp_path):
    with pytest.raises(InputError, match=r"validation\.model"):
        cosim.validate(drive_study(drive_fmu, model="detailed"), tmp_path / "run")


def test_each_stress_is_counted_and_loads_are_in_megawatts(bench):
    stress = {"parameter_spread": 0.2, "line_outages": 2, "noise": 1e-4, "delay": 1}
    stress |= {"message_loss": 0.3, "lost_links": 3, "failed_actuators": 1}
    simulation = bench("ne39", SHORT | {"validation.stress": stress})
    found = applied(simulation.findings(3))
    loads = validation_scenarios(simulation.job.study, 10, [1, 2, 3]).load
    draws = [random_stream(0, "stress.messages", n).random((201, 30)) for n in (1, 2, 3)]
    assert {name: one.times for name, one in found.items()} == {
        "load_step": np.count_nonzero(loads),
        "parameter_spread": 3 * (10 + 10 + 45),
        "line_outages": 6,
        "noise": 3 * 201,
        "delay": 3 * 200,
        "message_loss": (np.array(draws) < 0.3).sum(),
        "lost_links": 9,
        "failed_actuators": 3,
    }
    assert {one.scenarios for one in found.values()} == {3}
    assert found["load_step"].size == "up to ±100 MW at 1 to 3 of the nodes, at 0.5 s"
    assert found["load_step"].largest == pytest.approx(100 * np.abs(loads).max())
    assert 18 < found["parameter_spread"].largest <= 20


def test_an_event_after_a_scenario_has_diverged_is_not_counted(bench, drive_fmu):
    study = drive_study(drive_fmu)
    step = {"kind": "step", "variable": "load", "size": -0.5}
    study["plant"]["disturbances"] = [step | {"time": 0.05}, step | {"time": 3}]
    early, late = bench(study, {"controller.kp": -50}).findings(2).applied
    assert (early.scenarios, early.largest, late.scenarios, late.largest) == (2, 0.5, 0, None)


def test_a_second_state_does_not_hide_the_one_that_messages_act_on(bench, validated_grid, tmp_path):
    model, helper = onnx.load(validated_grid / "controller.onnx"), onnx.helper
    for ports, name in ((model.graph.input, "z"), (model.graph.output, "z_next")):
        ports.append(helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["B", 10]))
    model.graph.node.append(helper.make_node("Identity", ["z"], ["z_next"]))
    onnx.save(model, tmp_path / "two.onnx")
    keys = SHORT | {"validation.stress.message_loss": 0.9}
    with pytest.raises(InputError, match="cannot be reached"):
        bench("ne39", keys, controller=tmp_path / "two.onnx")
    source = bench("ne39", SHORT, controller=tmp_path / "two.onnx").job.controller
    (tmp_path / "two.onnx").rename(tmp_path / "controller.onnx")
    controller = source.open(tmp_path)
    controller.start(1)
    controller.step(0, np.full((1, 10), 59.99), np.zeros((1, 0)))
    assert controller.s == pytest.approx(np.full((1, 10), 1e-4))


def test_the_page_states_what_was_tested_before_the_checks(validated_grid):
    page = (validated_grid / "report.html").read_text(encoding="utf-8")
    top = page[: page.index('id="checks"')]
    assert "nominal Modelica model of the grid" in top
    assert "±100 MW" in top and "in 6 of 6 scenarios" in top
