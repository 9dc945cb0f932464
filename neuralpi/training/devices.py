"""Choosing the device, and the rollout that suits it."""

import logging

import torch

from neuralpi.common.errors import InputError, NeuralPIError, suggestion
from neuralpi.training.kernel.rollout import KernelRollout
from neuralpi.training.program import Program, Rollout
from neuralpi.training.replay import ReplayedRollout
from neuralpi.training.torch_rollout import TorchRollout

_log = logging.getLogger(__name__)
_NAMES = ("auto", "cpu", "cuda", "mps")


def find_device(name: str) -> torch.device:
    if name not in _NAMES:
        raise InputError(
            f"device: '{name}' is unknown.{suggestion(str(name), _NAMES)} "
            f"Choose from {', '.join(_NAMES)}."
        )
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    if name == "auto":
        name = next(kind for kind, found in present.items() if found)
    if not present[name]:
        raise InputError(
            f"device: PyTorch {torch.__version__} finds no {name} device here. "
            f"Use --device cpu, or install a driver and a build of PyTorch for {name}."
        )
    return torch.device(name)


def rollout_for(program: Program, device: torch.device, threads: int) -> Rollout:
    if device.type == "cuda":
        return ReplayedRollout(TorchRollout(program, device, torch.float32))
    if device.type != "cpu":
        return TorchRollout(program, device, torch.float32)
    if program.is_traced:
        try:
            return KernelRollout(program, threads)
        except (NeuralPIError, OSError) as error:
            _log.warning("Training in plain PyTorch, which is many times slower. %s", error)
    return TorchRollout(program)


def path_name(rollout: Rollout, device: torch.device) -> str:
    engine = "the generated kernel" if isinstance(rollout, KernelRollout) else "plain PyTorch"
    return f"{engine} on {'the CPU' if device.type == 'cpu' else device.type.upper()}"
