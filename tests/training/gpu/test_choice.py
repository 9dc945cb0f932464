"""Which device trains, and what happens when a GPU is wrong."""

import functools
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from neuralpi import train
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT
from neuralpi.training import fastest
from neuralpi.training.checking import CheckedRollout
from neuralpi.training.devices import CPU, device_of, rollout_for
from neuralpi.training.program import Program
from tests.training.cases import assert_same, case, loss_and_gradients, quick_study
from tests.training.gpu.stand_in import ILLEGAL_ADDRESS, INVALID_VALUE

CUDA = torch.device("cuda", 0)
SMALL = {"controller.kind": "linear", "training.batch": 4, "training.settling_batch": 0}


@pytest.fixture(scope="module")
def short():
    objective, drawn, controller = case("platoon", delay=2)
    drawn = {name: x[:4] for name, x in drawn.items()}
    return Program(replace(objective, steps=8), drawn), drawn, controller


def trained(folder, device="auto", stop_at=None, keys=SMALL):
    """The checkpoint, and the notes that progress was given."""
    notes = []

    def progress(stage, done, total, note):
        notes.append(note)
        if note.startswith("loss") and done == stop_at:
            raise InterruptedError

    try:
        train(quick_study("platoon", **keys), folder, device=device, progress=progress)
    except InterruptedError:
        assert stop_at
    return read_checkpoint(folder / CHECKPOINT), notes


def taking(monkeypatch, **seconds):
    monkeypatch.setattr(fastest, "episode_seconds", lambda episodes: seconds[episodes.device])


def test_a_sound_gpu_passes_its_check(driver, short, caplog):
    program, drawn, controller = short
    rollout = rollout_for(program, CUDA, 1)
    first, second = (loss_and_gradients(rollout, drawn, controller) for _ in range(2))
    assert_same(first, second, 0)
    assert (device_of(rollout), len(driver.launches), caplog.text) == (CUDA, 2, "")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("gradient", "gradient differs from the CPU's"),
        ("launch", "cuLaunchKernel failed with CUDA_ERROR_ILLEGAL_ADDRESS"),
        ("load", "cuModuleLoadData failed with CUDA_ERROR_INVALID_VALUE"),
        ("binding", 'pip install ".[cuda]"'),
    ],
)
def test_a_faulty_gpu_leaves_it_to_the_cpu(driver, short, fault, message, caplog, monkeypatch):
    program, drawn, controller = short
    if fault == "gradient":
        driver.edit = lambda source: source.replace("sums[0 + i] +=", "sums[0 + i] -=")
    if fault == "binding":
        monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    driver.failing = {
        "launch": {"cuLaunchKernel": ILLEGAL_ADDRESS},
        "load": {"cuModuleLoadData": INVALID_VALUE},
    }.get(fault, {})
    rollout = rollout_for(program, CUDA, 1)
    expected = loss_and_gradients(rollout_for(program, CPU, 1), drawn, controller)
    for _ in range(2):
        assert_same(loss_and_gradients(rollout, drawn, controller), expected, 0)
    assert device_of(rollout) == CPU
    assert caplog.text.count("Training on the CPU, and not on CUDA") == 1 and message in caplog.text


@functools.cache
def kernel_of(program):
    return rollout_for(program, CPU, 1)


def scaled(program, loss=1.0, gradient=1.0):
    def rollout(law, drawn):
        found = kernel_of(program)(law, drawn)
        return found._replace(
            loss=gradient * found.loss, results={"loss": loss * found.results["loss"]}
        )

    return rollout


@pytest.mark.parametrize(
    ("error", "rounding", "device"),
    [(0.05, 0.02, CUDA), (0.05, 0.001, CPU), (np.nan, 0.02, CPU), (9.0, 0.5, CUDA)],
)
def test_a_gpu_may_round_as_much_as_the_cpu_does(short, error, rounding, device):
    program, drawn, controller = short

    def on_cpu(dtype):
        return scaled(program, 1.0 if dtype == torch.float64 else 1 + rounding)

    rollout = CheckedRollout(scaled(program, 1 + error), CUDA, on_cpu)
    rollout(controller(), drawn)
    assert rollout.device == device


def test_a_check_without_a_gradient_is_not_the_last(short):
    program, drawn, controller = short
    rollout = CheckedRollout(scaled(program, gradient=2.0), CUDA, lambda _: scaled(program))
    with torch.no_grad():
        rollout(controller(), drawn)
    assert rollout.device == CUDA
    rollout(controller(), drawn)
    assert rollout.device == CPU


@pytest.mark.parametrize(("cuda", "expected"), [(0.5, "cuda"), (0.9, "cpu"), (2.0, "cpu")])
def test_auto_takes_a_gpu_that_is_clearly_faster(driver, cuda, expected, tmp_path, monkeypatch):
    taking(monkeypatch, cpu=1.0, cuda=cuda)
    checkpoint, notes = trained(tmp_path)
    assert checkpoint.device == expected and bool(driver.launches) == (expected == "cuda")
    assert f"1,000.0 ms on the CPU, {1e3 * cuda:,.1f} ms on CUDA" in notes
    assert f"in the generated kernel on {'CUDA' if cuda < 0.8 else 'the CPU'}" in notes


def test_timing_changes_no_result(driver, tmp_path, monkeypatch):
    monkeypatch.setattr(fastest, "_WORTH_LEAVING_THE_CPU", 0.0)
    timed, direct = (trained(tmp_path / name, name)[0] for name in ("auto", "cpu"))
    assert driver.launches and timed.losses.tolist() == direct.losses.tolist()


def test_a_run_resumes_on_its_device_to_the_same_weights(driver, tmp_path, monkeypatch, caplog):
    taking(monkeypatch, cpu=1.0, cuda=2.0)
    trained(tmp_path / "broken", "cuda", stop_at=3)
    resumed, unbroken = trained(tmp_path / "broken")[0], trained(tmp_path / "whole", "cuda")[0]
    assert resumed.device == "cuda" and not caplog.text
    assert resumed.losses.tolist() == unbroken.losses.tolist()


def test_a_run_whose_gpu_is_gone_goes_on_and_says_so(driver, tmp_path, monkeypatch, caplog):
    trained(tmp_path, "cuda", stop_at=3)
    monkeypatch.setattr(fastest, "present_devices", lambda: ["cpu"])
    checkpoint, _ = trained(tmp_path)
    assert checkpoint.finished and checkpoint.device == "cpu"
    assert "began on CUDA and goes on on the CPU" in caplog.text


@pytest.mark.parametrize("device", ["cuda", "auto"])
def test_a_gpu_that_fails_is_neither_timed_nor_recorded(driver, device, tmp_path):
    driver.failing = {"cuLaunchKernel": ILLEGAL_ADDRESS}
    checkpoint, notes = trained(tmp_path, device)
    assert checkpoint.device == "cpu" and not any("ms on CUDA" in note for note in notes)


def test_the_kernel_on_the_cpu_comes_before_mps(tmp_path, monkeypatch):
    monkeypatch.setattr(fastest, "present_devices", lambda: ["cpu", "mps"])
    taking(monkeypatch)
    checkpoint, notes = trained(tmp_path)
    assert checkpoint.device == "cpu" and notes[0] == "in the generated kernel on the CPU"


def test_without_the_kernel_mps_is_timed(monkeypatch):
    def episodes(device):
        return SimpleNamespace(device=device.type, in_kernel=False)

    monkeypatch.setattr(fastest, "present_devices", lambda: ["cpu", "mps"])
    monkeypatch.setattr(fastest, "Episodes", episodes)
    taking(monkeypatch, cpu=1.0, mps=0.5)
    problem = SimpleNamespace(on=lambda device: device)
    assert fastest.episodes_on("auto", problem, "", lambda *_: None).device == "mps"


@pytest.mark.slow
def test_both_stages_with_their_goals_train_on_a_gpu_as_on_the_cpu(gpu, tmp_path, caplog):
    keys = {"training.batch": 4, "training.settling_batch": 2, "training.episodes": 4}
    found, expected = (trained(tmp_path / name, name, keys=keys)[0] for name in ("cuda", "cpu"))
    assert found.device == "cuda" and "not on CUDA" not in caplog.text
    np.testing.assert_allclose(found.losses, expected.losses, rtol=1e-2)
