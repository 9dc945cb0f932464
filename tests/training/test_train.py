import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

from neuralpi import InputError, train
from neuralpi.common.errors import TrainingDivergedError
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, trained_law
from neuralpi.runs.law_storage import flatten_law
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.episodes import Episodes
from neuralpi.training.plants import model_of
from neuralpi.training.problem import Problem
from neuralpi.training.reference import torch_step
from neuralpi.training.stage import saved_controller
from tests.docs.blocks import ROOT, code_blocks
from tests.training.cases import VARIANTS, quick_study


def saved(folder):
    return read_checkpoint(folder / CHECKPOINT)


def cost_of(study, law, episode):
    episodes = Episodes(Problem(study, model_of(study, None), torch.device("cpu")))
    law = law or episodes.problem.first_controller()
    episodes.prepare(law)
    return episodes.losses(law, episode).cost.item()


def assert_identical(first, second):
    assert first.losses.tolist() == second.losses.tolist()
    np.testing.assert_equal(flatten_law(first.law), flatten_law(second.law))
    np.testing.assert_equal(first.resume, second.resume)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return saved(train(quick_study("platoon"), tmp_path_factory.mktemp("unbroken")).path)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_learns_and_its_stored_law_is_the_torch_one(variant, tmp_path):
    name, overrides = VARIANTS[variant]
    if "limits" in variant:  # these still leave room for an equilibrium
        overrides = {"controller.limit": 0.8}
    if "tanh edges" in variant:
        overrides = overrides | {"plant.preferred_speed": 5.25}
    study = quick_study(name, **overrides, training__episodes=12, training__settling_batch=0)
    run = train(study, tmp_path)
    checkpoint = saved(tmp_path)
    assert checkpoint.finished
    assert len(checkpoint.losses) == 12
    assert (checkpoint.baseline is None) == (study.controller.kind == "linear")

    assert cost_of(study, saved_controller(study, checkpoint)(), 99) < cost_of(study, None, 99)

    law, random = checkpoint.law, np.random.default_rng(0)
    inputs = {k: random.normal(size=(5, x.size)) for k, x in (law.inputs | law.states).items()}
    state, outputs = law.step(NUMPY, {name: inputs[name] for name in law.states}, inputs)
    found = torch_step(run)(inputs)
    for name, expected in (outputs | {"s_next": state["s"]}).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-12, atol=1e-12)


def test_a_seed_fixes_the_weights(unbroken, tmp_path):
    assert_identical(saved(train(quick_study("platoon"), tmp_path / "same").path), unbroken)
    other = saved(train(quick_study("platoon", seed=1), tmp_path / "other").path)
    assert (other.law.p.slopes != unbroken.law.p.slopes).all()


def test_the_baseline_is_the_linear_controller_of_the_same_study(unbroken, tmp_path):
    linear = trained_law(train(quick_study("platoon", controller__kind="linear"), tmp_path))
    np.testing.assert_equal(flatten_law(unbroken.baseline), flatten_law(linear))


@pytest.mark.parametrize("reports", [1, 4, 7, 8, 11])
def test_ctrl_c_loses_nothing(reports, unbroken, tmp_path):
    seen = []

    def interrupt(*report):
        seen.append(report)
        if len(seen) == reports:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        train(quick_study("platoon"), tmp_path, progress=interrupt)
    assert not saved(tmp_path).finished
    train(quick_study("platoon"), tmp_path, progress=lambda *report: seen.append(report))
    assert sum("loss" in report[-1] for report in seen) == 12  # no episode ran twice
    assert seen[-1] == ("Training", 6, 6, f"loss {unbroken.losses[-1]:.4g}")
    assert_identical(saved(tmp_path), unbroken)


def test_a_killed_run_resumes_to_the_same_weights(unbroken, tmp_path):
    script = f"""
import os
from neuralpi.training import loop
from tests.training.cases import quick_study

def die(stage, done, total, note=""):
    if (stage, done) == ("Training", 3):
        os._exit(9)

loop._SECONDS_BETWEEN_CHECKPOINTS = 0
loop.train(quick_study("platoon"), {str(tmp_path)!r}, progress=die)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 9
    assert len(saved(tmp_path).losses) == 3
    assert_identical(saved(train(quick_study("platoon"), tmp_path).path), unbroken)


def test_a_finished_run_is_left_alone(tmp_path):
    train(quick_study(), tmp_path)
    written, reports = (tmp_path / CHECKPOINT).stat().st_mtime_ns, []
    train(quick_study(validation__scenarios=7), tmp_path, progress=lambda *r: reports.append(r))
    assert ((tmp_path / CHECKPOINT).stat().st_mtime_ns, reports) == (written, [])


def test_fixed_gains_are_written_as_they_are(tmp_path):
    study = quick_study(controller__kind="linear", controller__kp=20, controller__ki=40)
    step = torch_step(train(study, tmp_path))
    w = step({"y": np.full((1, 10), 59.99), "y_ref": np.full(1, 60.0), "s": np.full(10, 0.01)})["w"]
    np.testing.assert_allclose(w, 20 * 0.01 + 40 * 0.01)
    assert saved(tmp_path).finished


def test_training_steps_back_from_an_unstable_update(tmp_path):
    study = quick_study("platoon", controller__kind="dense", training__learning_rate=30)
    kept = saved(train(study, tmp_path).path)
    assert kept.resume["pace"] < 0.5
    assert kept.losses.max() < 10 * kept.losses[0]


def test_where_that_does_not_help_it_stops_and_keeps_the_last_good_weights(tmp_path):
    study = quick_study("platoon", controller__kind="dense", training__learning_rate=1e9)
    with pytest.raises(TrainingDivergedError, match=r"diverged in episode \d.*learning_rate"):
        train(study, tmp_path)
    kept = saved(tmp_path)
    assert not kept.finished
    assert cost_of(study, saved_controller(study, kept)(), 0) == pytest.approx(kept.losses[0])


def test_a_stage_with_no_set_length_stops_by_itself_and_resumes_to_the_same_end(tmp_path):
    def interrupt(stage, done, *_):
        if done == 50:
            raise KeyboardInterrupt

    study = quick_study(training__episodes=None, controller__kind="linear")
    whole = saved(train(study, tmp_path / "whole").path)
    with pytest.raises(KeyboardInterrupt):
        train(study, tmp_path / "broken", progress=interrupt)
    assert_identical(saved(train(study, tmp_path / "broken").path), whole)
    assert 60 < len(whole.losses) < 400


@pytest.mark.parametrize(
    ("overrides", "device", "message"),
    [
        ({}, "cdua", "Did you mean 'cuda'"),
        ({}, "cuda", "finds no cuda device"),
        ({}, "mps", "finds no mps device"),
        ({"training.batch": 10**7}, "cpu", r"about \d+\.\d GB.*1\.0 GB free. Lower training.batch"),
        ({"controller.kind": "dense", "controller.units": 1000}, "cpu", "Lower controller.units"),
        ({"training.settling_time": 1e12}, "cpu", "training.settling_time"),
        ({"scenarios.load_step": 0}, "cpu", "nothing to learn"),
        ({"controller.limit": 0.01}, "cpu", "no equilibrium"),
    ],
)
def test_refusals_come_before_any_folder(overrides, device, message, tmp_path, monkeypatch):
    monkeypatch.setattr("neuralpi.training.memory.free_memory", lambda device: 1e9)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(InputError, match=message):
        train(quick_study(**overrides), tmp_path / "run", device=device)
    assert not (tmp_path / "run").exists()


def test_without_a_compiler_the_reference_trains(unbroken, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    train(quick_study("platoon"), tmp_path, device="cpu")
    assert "plain PyTorch" in caplog.text
    np.testing.assert_allclose(saved(tmp_path).losses, unbroken.losses, rtol=1e-2)


def test_the_manuals_snippet_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code_blocks("docs/training.md", "python")[0], {})
    assert "Training 20/20 loss" in capsys.readouterr().out
