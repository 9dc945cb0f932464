"""Run folders as released versions wrote them, less their large files. Never regenerate one.

Beside an interrupted run, `resumed_losses.json` holds the losses with which that version ended it.
"""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import cosim
import export
import fmu_models
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint

HERE = Path(__file__).parent
ROOMS = HERE.parents[1] / "examples" / "rooms" / "Rooms.mo"
STORED = sorted(file.parent for file in HERE.glob("*/*/study.toml"))
FINISHED = [folder for folder in STORED if (folder / "report.json").exists()]
INTERRUPTED = [folder for folder in STORED if folder not in FINISHED]


class Rooms(neuralpi.Plant):
    def __init__(self):
        super().__init__(initial_state=[18.0, 18.0, 18.0, 18.0])
        self.register_buffer("capacity", torch.tensor([900.0, 600.0, 750.0, 1200.0]))
        self.register_buffer("loss", torch.tensor([0.10, 0.06, 0.08, 0.14]))

    def forward(self, x, u, d):
        through = torch.nn.functional.pad(-0.2 * x.diff(), (1, 1))
        return (u - d - self.loss * (x - 10.0) - through.diff()) / self.capacity


def each(folders):
    return pytest.mark.parametrize("stored", folders, ids=lambda one: str(one.relative_to(HERE)))


def copy_of(stored, tmp_path):
    """The FMU of the rooms is built again, where the run kept it."""
    folder = Path(shutil.copytree(stored, tmp_path / "run"))
    if own_plant(stored):
        file = tomllib.loads((folder / "study.toml").read_text("utf-8"))["plant"]["file"]
        fmu_models.build_fmu(ROOMS, "Rooms", folder / file)
    return folder


def own_plant(stored):
    return Rooms() if stored.name.startswith("own-plant") else None


def outputs(file, setpoint):
    session, random = onnxruntime.InferenceSession(file), np.random.default_rng(0)
    centres = {"y": setpoint, "y_ref": setpoint, "s": 0, "eta": 2}
    inputs = {
        port.name: random.normal(centres[port.name], 0.05, (50, port.shape[1]))
        for port in session.get_inputs()
    }
    return np.array(session.run(["u", "w", "s_next"], inputs))


def test_there_are_stored_runs():
    finished = {"ne39", "platoon", "trained", "dense", "own-plant", "imported-grid"}
    interrupted = {"interrupted-linear", "interrupted-network", "own-plant-interrupted"}
    assert finished <= {folder.name for folder in FINISHED}
    assert interrupted <= {folder.name for folder in INTERRUPTED}


@each(FINISHED)
def test_a_stored_run_opens_exports_and_validates_as_it_did(stored, tmp_path):
    run = neuralpi.open_run(copy_of(stored, tmp_path))
    earlier = cosim.open_report(run)
    assert len(earlier.scenarios) == run.study.validation.scenarios
    assert earlier.not_validated is None or own_plant(stored)  # whose FMU is another build

    again, setpoint = export.export_controller(run), run.study.controller.setpoint
    expected = outputs(stored / "controller.onnx", setpoint)
    assert outputs(again, setpoint) == pytest.approx(expected, abs=1e-12)

    report = cosim.validate(run, controller=stored / "controller.onnx", workers=1)
    assert report.not_validated is None
    assert report.checks["passed"][earlier.checks.index].equals(earlier.checks["passed"])
    pd.testing.assert_frame_equal(report.trace, earlier.trace, rtol=0, atol=1e-6)
    figures = earlier.scenarios.select_dtypes("number").columns.drop("message", errors="ignore")
    pd.testing.assert_frame_equal(
        report.scenarios[figures], earlier.scenarios[figures], rtol=1e-6, atol=1e-9
    )
    # The release measured the chatter without the study's stresses.
    values = earlier.checks["value"].drop(["delay_chatter"] * stored.name.startswith("stressed"))
    assert dict(report.checks["value"][values.index]) == pytest.approx(
        dict(values), rel=1e-5, abs=1e-8, nan_ok=True
    )


@each(FINISHED)
def test_a_stored_finished_training_is_not_trained_again(stored, tmp_path):
    folder = copy_of(stored, tmp_path)
    neuralpi.train(folder / "study.toml", folder, plant=own_plant(stored))
    name = "checkpoint.safetensors"
    assert (folder / name).read_bytes() == (stored / name).read_bytes()


def test_a_stored_run_is_still_ours_and_keeps_its_seed(tmp_path):
    folder = copy_of(HERE / "0.1.0" / "dense", tmp_path)
    study = neuralpi.open_run(folder).study
    neuralpi.train(neuralpi.load_study(study, {"validation.duration": 0.6}), folder)
    assert neuralpi.open_run(folder).study.validation.duration == 0.6
    assert len(list(folder.glob("superseded/*"))) == 3

    text = (folder / "study.toml").read_text("utf-8")
    (folder / "study.toml").write_text(text.replace("seed = 0", "seed = 1"), "utf-8")
    with pytest.raises(neuralpi.InputError, match="Set it back to 0"):
        export.export_controller(folder)


@each(INTERRUPTED)
def test_a_stored_interrupted_training_resumes(stored, tmp_path):
    folder = copy_of(stored, tmp_path)
    before, notes = read_checkpoint(folder / "checkpoint.safetensors"), []
    run = neuralpi.train(
        folder / "study.toml",
        folder,
        plant=own_plant(stored),
        progress=lambda stage, done=None, *_: notes.append(done),
    )
    after, done = read_checkpoint(folder / "checkpoint.safetensors"), len(before.losses)
    assert (before.finished, after.finished) == (False, True)
    assert len(after.losses) == run.study.training.episodes
    assert next(note for note in notes if note is not None) == done > 0
    is_same_stage = (before.baseline is None) == (after.baseline is None)
    if is_same_stage:
        assert after.losses[:done].tolist() == before.losses.tolist()
    if (file := stored / "resumed_losses.json").exists():
        released = json.loads(file.read_bytes())
        if is_same_stage:  # the stored weights meet the same scenarios
            assert after.losses[done] == pytest.approx(released[done], rel=1e-6)
        assert after.losses == pytest.approx(released, rel=0.05)
