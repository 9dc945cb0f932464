from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from neuralpi import train
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT
from neuralpi.training import torch_rollout
from neuralpi.training.program import Program
from neuralpi.training.replay import ReplayedRollout
from neuralpi.training.torch_rollout import TorchRollout
from tests.training.cases import assert_same, case, loss_and_gradients, quick_study

GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param(
        "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
    ),
]


class DevicesSeen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.devices |= {tensor.device.type for tensor in tensors if tensor.numel()}
        return result


def short_case(variant):
    objective, drawn, controller = case(variant, delay=1)
    return Program(replace(objective, steps=6), drawn), drawn, controller


@pytest.mark.parametrize("variant", ["grid", "platoon", "platoon, dense", "platoon, cube roots"])
def test_a_rollout_never_leaves_its_device(variant, monkeypatch):
    """Meta tensors hold no values, so any wait for the host would raise."""
    monkeypatch.setattr(torch_rollout, "STORED_BYTES", 0)
    program, drawn, controller = short_case(variant)
    rollout = TorchRollout(program, "meta")
    inputs = rollout.inputs(controller(), drawn)
    learned = [tensor for tensor in tree_leaves(inputs) if tensor.requires_grad]
    with DevicesSeen() as seen:
        torch.autograd.grad(rollout.on_device(inputs)["loss"].mean(), learned, allow_unused=True)
    assert seen.devices == {"meta"}


def record_on_cpu(compute):
    """As a CUDA graph does, this reads the same input tensors and writes the same outputs."""
    results = compute()

    def replay():
        for kept, fresh in zip(tree_leaves(results), tree_leaves(compute()), strict=True):
            kept.detach().copy_(fresh)
        return results

    return replay


def test_a_recorded_rollout_follows_its_inputs():
    program, drawn, controller = short_case("platoon")
    replayed = ReplayedRollout(TorchRollout(program), record_on_cpu)
    for shift in (0.0, 0.1):
        with torch.no_grad():
            controller.link_level += shift
        moved = drawn | {"y_start": drawn["y_start"] + shift}
        expected = loss_and_gradients(TorchRollout(program), moved, controller)
        assert_same(loss_and_gradients(replayed, moved, controller), expected, 1e-12)


def test_episodes_and_checks_by_turns_are_recorded_once_each():
    program, drawn, controller = short_case("platoon")
    recorded = []
    replayed = ReplayedRollout(
        TorchRollout(program), lambda compute: recorded.append(compute) or record_on_cpu(compute)
    )
    for is_episode in (True, False, True, False):
        with torch.set_grad_enabled(is_episode):
            assert replayed(controller(), drawn).loss.requires_grad == is_episode
    assert len(recorded) == 2


def test_what_cannot_be_recorded_runs_without_a_graph(caplog):
    def refuse(compute):
        raise RuntimeError("called a synchronizing CUDA operation")

    program, drawn, controller = short_case("platoon")
    found, expected = (
        loss_and_gradients(rollout, drawn, controller)
        for rollout in (ReplayedRollout(TorchRollout(program), refuse), TorchRollout(program))
    )
    assert_same(found, expected, 1e-12)
    assert "without a CUDA graph" in caplog.text


@pytest.mark.parametrize("device", GPUS)
def test_a_gpu_trains_as_the_cpu_does_and_the_cpu_resumes_it(device, tmp_path):
    def stop(stage, done, total, note=""):
        if (stage, done) == ("Training", 3):
            raise KeyboardInterrupt

    study = quick_study("platoon")
    with pytest.raises(KeyboardInterrupt):
        train(study, tmp_path / "gpu", device=device, progress=stop)
    runs = [train(study, tmp_path / name, device="cpu") for name in ("gpu", "cpu")]
    np.testing.assert_allclose(
        *(read_checkpoint(r.path / CHECKPOINT).losses for r in runs), rtol=1e-2
    )
