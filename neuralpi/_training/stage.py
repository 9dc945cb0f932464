"""One descent from first episode to last, and its state in a checkpoint."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from neuralpi._checkpoint import Checkpoint, arrays_under
from neuralpi._errors import InputError, NeuralPIError
from neuralpi._law import ControlLaw
from neuralpi._study.schema import Study
from neuralpi._training.controller import Controller
from neuralpi._training.tensors import to_numpy

_WARM_UP = 0.03
_LAST_RATE = 0.01
_MOMENTUM, _MEMORY = 0.9, 0.99
_SPIKE = 3.0
"""A gradient is cut to this many times the usual length: an oscillating loop gives huge ones."""


class Stage:
    """Adam on a controller. `baseline` is the tuned linear law, once that stage is over."""

    def __init__(self, controller: Controller, baseline: ControlLaw | None = None) -> None:
        self.controller, self.baseline = controller, baseline
        self.keys = controller.study.training
        self.losses: list[float] = []
        self.parameters = list(controller.parameters())
        # On one vector: torch.optim would spend longer on its bookkeeping than a rollout takes.
        self.moments = torch.zeros(2, sum(map(Tensor.numel, self.parameters)), dtype=torch.float64)

    @property
    def is_last(self) -> bool:
        return self.baseline is not None or self.controller.study.controller.kind == "linear"

    @property
    def is_over(self) -> bool:
        return len(self.losses) >= self.keys.episodes

    def descend(self, loss: Tensor, cost: float) -> None:
        gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradient = torch.cat([each.reshape(-1) for each in gradients])
        step, length = len(self.losses) + 1, float(gradient.norm())
        if not math.isfinite(loss.item() + length):
            what = "gradient" if math.isfinite(loss.item()) else "loss"
            raise NeuralPIError(
                f"The {what} of episode {step} is not finite: the closed loop diverged. The last "
                "good weights are kept. Lower training.learning_rate or controller.sample_time."
            )
        mean, square = self.moments
        if step > 1 and (usual := math.sqrt(square.sum() / (1 - _MEMORY ** (step - 1)))):
            gradient *= _SPIKE * usual / max(length, _SPIKE * usual)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.lerp_(gradient.square(), 1 - _MEMORY)
        size = (square / (1 - _MEMORY**step)).sqrt() + 1e-9
        change = self._rate(step) / (1 - _MOMENTUM**step) * mean / size
        self.set_weights(self.weights() - change)
        self.losses.append(cost)

    def weights(self) -> Tensor:
        return parameters_to_vector(self.parameters).detach()

    def set_weights(self, weights: Tensor) -> None:
        torch.nn.utils.vector_to_parameters(weights, self.parameters)

    def _rate(self, step: int) -> float:
        done = (step - 1) / self.keys.episodes
        cosine = _LAST_RATE + (1 - _LAST_RATE) * (1 + math.cos(math.pi * done)) / 2
        return self.keys.learning_rate * min(1, step / (_WARM_UP * self.keys.episodes)) * cosine

    def checkpoint(self) -> Checkpoint:
        state = {f"controller.{k}": to_numpy(v) for k, v in self.controller.state_dict().items()}
        losses = np.array(self.losses, dtype=np.float64)
        with torch.no_grad():
            law = to_numpy(self.controller())
        resume = state | {"moments": to_numpy(self.moments)}
        return Checkpoint(law, losses, self.is_last and self.is_over, resume, self.baseline)

    @classmethod
    def resumed(cls, study: Study, checkpoint: Checkpoint) -> "Stage":
        stage = cls(saved_controller(study, checkpoint), checkpoint.baseline)
        stage.losses = checkpoint.losses.tolist()
        stage.moments = torch.tensor(checkpoint.resume["moments"])
        return stage


def saved_controller(study: Study, checkpoint: Checkpoint) -> Controller:
    state = arrays_under("controller.", checkpoint.resume)
    try:
        return Controller.restored(study, checkpoint.law.nodes, state, bool(checkpoint.baseline))
    except RuntimeError:
        raise InputError(
            "The checkpoint's weights do not fit the run's study. "
            "Restore study.toml, or train again into another folder."
        ) from None
