"""Choosing the device, and the rollout that suits it."""

import logging

import torch

from neuralpi.common.errors import InputError, NeuralPIError, suggestion
from neuralpi.systems.network import SampledNetwork
from neuralpi.training.fused.library import load_kernel, native_options
from neuralpi.training.fused.rollout import FusedRollout
from neuralpi.training.objective import Objective, Rollout
from neuralpi.training.plants import Model, SampledPlant
from neuralpi.training.replay import ReplayedRollout
from neuralpi.training.rollout import ReferenceRollout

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


def has_kernel(model: Model, device: torch.device) -> bool:
    if device.type != "cpu" or not isinstance(model.sampled, SampledNetwork):
        return False
    try:
        load_kernel(torch.float32, native_options())
    except (NeuralPIError, OSError) as error:
        _log.warning("Training in plain PyTorch, which is many times slower. %s", error)
        return False
    return True


def rollout_for(model: Model, objective: Objective, device: torch.device, fused: bool) -> Rollout:
    if fused:
        return FusedRollout(model, objective)
    if device.type == "cuda":
        return ReplayedRollout(model, objective, device)
    # A user's plant counts its outputs from zero, not from the set point, so it needs the digits.
    is_precise = device.type == "cpu" and isinstance(model.sampled, SampledPlant)
    return ReferenceRollout(
        model, objective, device, torch.float64 if is_precise else torch.float32
    )
