"""Run folders as released versions wrote them, less their large files. Never regenerate one."""

import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import cosim
import export
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint

HERE = Path(__file__).parent
FINISHED = sorted(file.parent for file in HERE.glob("*/*/report.json"))


def copy_of(stored, tmp_path):
    return Path(shutil.copytree(stored, tmp_path / "run"))


def outputs(file, setpoint):
    session, random = onnxruntime.InferenceSession(file), np.random.default_rng(0)
    centres = {"y": setpoint, "y_ref": setpoint, "s": 0, "eta": 2}
    inputs = {
        port.name: random.normal(centres[port.name], 0.05, (50, port.shape[1]))
        for port in session.get_inputs()
    }
    return np.array(session.run(["u", "w", "s_next"], inputs))


def test_there_are_stored_runs():
    assert {"ne39", "platoon"} <= {folder.name for folder in FINISHED}


@pytest.mark.parametrize("stored", FINISHED, ids=lambda folder: str(folder.relative_to(HERE)))
def test_a_stored_run_opens_exports_and_validates_as_it_did(stored, tmp_path):
    run = neuralpi.open_run(copy_of(stored, tmp_path))
    earlier = cosim.open_report(run)
    assert len(earlier.scenarios) == run.study.validation.scenarios

    again, setpoint = export.export_controller(run), run.study.controller.setpoint
    expected = outputs(stored / "controller.onnx", setpoint)
    assert outputs(again, setpoint) == pytest.approx(expected, abs=1e-12)

    report = cosim.validate(run, controller=stored / "controller.onnx", workers=1)
    assert report.checks["passed"][earlier.checks.index].equals(earlier.checks["passed"])
    pd.testing.assert_frame_equal(report.trace, earlier.trace, rtol=0, atol=1e-6)


def test_a_stored_interrupted_training_resumes(tmp_path):
    folder = copy_of(HERE / "0.1.0" / "interrupted", tmp_path)
    before = read_checkpoint(folder / "checkpoint.safetensors")
    run = neuralpi.train(folder / "study.toml", folder)
    after = read_checkpoint(folder / "checkpoint.safetensors")
    assert (before.finished, after.finished) == (False, True)
    assert len(after.losses) == run.study.training.episodes
    assert after.losses[: len(before.losses)].tolist() == before.losses.tolist() != []
