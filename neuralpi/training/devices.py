"""The devices that are present, and the rollout that suits each."""

import logging
from functools import partial

import torch

from neuralpi.common.errors import InputError, NeuralPIError, suggestion
from neuralpi.training.checking import CheckedRollout, warn_of_fallback
from neuralpi.training.kernel.cuda.driver import gpu_at
from neuralpi.training.kernel.cuda.rollout import CudaRollout
from neuralpi.training.kernel.job import JobRollout
from neuralpi.training.kernel.rollout import KernelRollout
from neuralpi.training.program import Program, Rollout
from neuralpi.training.replay import ReplayedRollout
from neuralpi.training.torch_rollout import TorchRollout

CPU = torch.device("cpu")
_log = logging.getLogger(__name__)
_NAMES = ("auto", "cpu", "cuda", "mps")


def present_devices() -> list[str]:
    gpus = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return ["cpu", *(name for name, found in gpus.items() if found)]


def check_device(name: str) -> None:
    if name not in _NAMES:
        raise InputError(
            f"device: '{name}' is unknown.{suggestion(str(name), _NAMES)} "
            f"Choose from {', '.join(_NAMES)}."
        )
    if name not in ("auto", "cpu") and name not in present_devices():
        raise InputError(
            f"device: PyTorch {torch.__version__} finds no {name} device here. "
            f"Use --device cpu, or install a driver and a build of PyTorch for {name}."
        )


def device_named(name: str) -> torch.device:
    """With its index, since each thread has a current GPU of its own."""
    return torch.device(name, torch.cuda.current_device()) if name == "cuda" else torch.device(name)


def rollout_for(program: Program, device: torch.device, threads: int) -> Rollout:
    on_cpu = partial(_on_cpu, program, threads)
    if device.type == "cpu":
        return on_cpu(None)
    try:
        return CheckedRollout(_on_gpu(program, device), device, on_cpu)
    except (NeuralPIError, RuntimeError) as error:  # the second is PyTorch's
        warn_of_fallback(device, error)
        return on_cpu(None)


def _on_gpu(program: Program, device: torch.device) -> Rollout:
    if device.type == "cuda" and program.is_traced:
        return CudaRollout(program, gpu_at(device.index))
    plain = TorchRollout(program, device, torch.float32)
    return ReplayedRollout(plain) if device.type == "cuda" else plain


def _on_cpu(program: Program, threads: int, dtype: torch.dtype | None) -> Rollout:
    if program.is_traced:
        try:
            return KernelRollout(program, threads, dtype or torch.float32)
        except (NeuralPIError, OSError) as error:
            _log.warning("Training in plain PyTorch, which is many times slower. %s", error)
    return TorchRollout(program, CPU, dtype or torch.float64)


def device_of(rollout: Rollout) -> torch.device:
    return rollout.device if isinstance(rollout, CheckedRollout) else CPU


def is_kernel(rollout: Rollout) -> bool:
    inner = rollout.rollout if isinstance(rollout, CheckedRollout) else rollout
    return isinstance(inner, JobRollout)


def in_words(device: str) -> str:
    return "the CPU" if device == "cpu" else device.upper()
