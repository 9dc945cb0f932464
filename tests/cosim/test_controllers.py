"""Controllers other than the run's own: an exported FMU, and someone else's ONNX file."""

import numpy as np
import onnx
import onnx.parser
import pytest

import cosim
from export import export_controller
from neuralpi import InputError
from tests.cosim.studies import GRID, by_name, drive_by_hand, drive_study, failed

NAMES = {
    "measurements": {"name": "rpm", "scale": 10.0},
    "setpoint": "wanted",
    "actions": {"name": "torque", "scale": -1.0},
    "states": {"memory": "kept"},
}


def foreign_pi(file, batch="N"):
    """The drive's PI in float32, with a measurement ten times ours and the opposite sign."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["" : 17]>
        pi (float[{batch}, 1] rpm, float[1] wanted, float[{batch}, 1] memory)
            => (float[{batch}, 1] torque, float[{batch}, 1] kept)
        <float tenth = {{0.1}}, float kp = {{-5}}, float ki = {{-10}}, float dt = {{0.01}}> {{
            speed = Mul(rpm, tenth)
            error = Sub(wanted, speed)
            p = Mul(error, kp)
            i = Mul(memory, ki)
            torque = Add(p, i)
            change = Mul(error, dt)
            kept = Add(memory, change)
        }}""")
    onnx.save(model, file)
    return file


@pytest.mark.parametrize("batch", ["N", 1])
def test_someone_elses_onnx_runs_under_its_own_names(bench, drive_fmu, tmp_path, batch):
    file = foreign_pi(tmp_path / "pi.onnx", batch)
    simulation = bench(drive_study(drive_fmu, controller=NAMES), controller=file)
    np.testing.assert_allclose(simulation.run(1).trace.y[:, 0], drive_by_hand(400)[0], atol=1e-5)
    assert (simulation.job.controller.info.max_lanes == 1) == (batch == 1)


def test_a_controller_that_passes_the_studys_limit_fails(bench, drive_fmu, tmp_path):
    study, file = drive_study(drive_fmu, controller=NAMES), foreign_pi(tmp_path / "pi.onnx")
    findings = bench(study, {"controller.limit": 4.0}, controller=file).findings()
    assert failed(findings) == {"limits"}
    assert by_name(findings)["limits"].value == pytest.approx(5 / 4)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({}, "measurements: .* has no input 'y'. Name one of rpm"),
        (NAMES | {"actions": "torqe"}, "Did you mean 'torque'"),
        (NAMES | {"states": {}}, "Nothing feeds the input 'memory'"),
        (NAMES | {"measurements": ["rpm", "wanted"]}, "has 2 names"),
    ],
)
def test_wrong_names_are_refused(drive_fmu, tmp_path, names, words):
    study, file = drive_study(drive_fmu, controller=names), foreign_pi(tmp_path / "pi.onnx")
    with pytest.raises(InputError, match=words):
        cosim.validate(study, tmp_path / "run", controller=file)


def test_a_controller_for_another_plant_or_sample_time_is_refused(
    validated_grid, drive_fmu, tmp_path
):
    file = validated_grid / "controller.onnx"
    with pytest.raises(InputError, match=r"has 1 outputs, but the controller .* takes 10"):
        cosim.validate(drive_study(drive_fmu), tmp_path / "run", controller=file)
    with pytest.raises(InputError, match=r"was made for 0\.01 s"):
        cosim.validate(
            "ne39", tmp_path / "run", controller=file, overrides={"controller.sample_time": 0.02}
        )


def test_the_exported_fmu_gets_the_verdict_of_the_onnx_file(validated_grid, tmp_path):
    first = cosim.open_report(validated_grid)
    fmu = export_controller(validated_grid, tmp_path / "shipped.fmu", format="fmu2")
    keys = {key: value for key, value in GRID.items() if key.startswith("validation")}
    # This study needs training, and has had none.
    report = cosim.validate("ne39", tmp_path / "run", controller=fmu, overrides=keys, workers=1)
    assert report.passed
    np.testing.assert_allclose(report.checks["value"], first.checks["value"], atol=1e-9)
    np.testing.assert_allclose(report.trace, first.trace, atol=1e-10, rtol=0)
    assert list((tmp_path / "run").glob("inputs/*/shipped.fmu"))
    with pytest.raises(InputError, match="cannot be reached"):
        cosim.replay(
            tmp_path / "run", 1, controller=fmu, overrides={"validation.stress.lost_links": 1}
        )
