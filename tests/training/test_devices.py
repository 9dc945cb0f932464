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
from neuralpi.training.devices import find_device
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


@pytest.mark.parametrize(
    ("cuda", "mps", "expected"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_auto_takes_a_gpu_where_there_is_one(cuda, mps, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert find_device("auto").type == expected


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
