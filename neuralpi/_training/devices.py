"""Choosing the device, and the rollout that suits it."""

import torch

from neuralpi._errors import InputError, suggestion
from neuralpi._training.objective import Objective, Rollout
from neuralpi._training.plants import Model
from neuralpi._training.rollout import ReferenceRollout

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


def rollout_for(model: Model, objective: Objective, device: torch.device) -> Rollout:
    return ReferenceRollout(model, objective, device)
