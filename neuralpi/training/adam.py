"""Adam on one vector: torch.optim would spend longer on its bookkeeping than a rollout takes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from neuralpi.training.episodes import Losses

_MOMENTUM, _MEMORY = 0.9, 0.99
_SPIKE = 3.0
"""A gradient is cut to this many times the usual length: an oscillating loop gives huge ones."""
_PENALTY_REACH = 12.0
"""The penalty's gradient is cut to this many times the usual length of that of log J. It must
outweigh J although a goal may be pressed in only one episode of four."""


class Adam:
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        self.parameters, self.usual_length = parameters, 0.0
        self.penalty_share = 1.0
        """What the cut left of the last penalty's gradient."""
        self.moments = torch.zeros(2, sum(map(Tensor.numel, parameters)), dtype=torch.float64)

    @property
    def weights(self) -> Tensor:
        return parameters_to_vector(self.parameters).detach()

    def set_weights(self, weights: Tensor) -> None:
        vector_to_parameters(weights.clone(), self.parameters)

    def descend(self, losses: Losses, step: int, rate: float) -> bool:
        """Take the step with this number from 1, unless J has no finite gradient."""
        gradient = self._gradient(losses.cost.log())  # which frees it of J's unit
        if not math.isfinite(length := float(gradient.norm())):
            return False
        usual = self.usual_length or length
        self.usual_length = 0.9 * usual + 0.1 * min(length, _SPIKE * usual)
        if losses.penalty is not None:
            # Over a long run, a loop that keeps oscillating has a gradient of any length, or none.
            other = self._gradient(losses.penalty)
            self.penalty_share = 1.0
            if 0 < (length := float(other.norm())) < math.inf:
                self.penalty_share = min(1.0, _PENALTY_REACH * self.usual_length / length)
                gradient += other * self.penalty_share
        mean, square = self.moments
        if step > 1 and (usual := math.sqrt(square.sum() / (1 - _MEMORY ** (step - 1)))):
            gradient *= _SPIKE * usual / max(float(gradient.norm()), _SPIKE * usual)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.lerp_(gradient.square(), 1 - _MEMORY)
        size = (square / (1 - _MEMORY**step)).sqrt() + 1e-9
        self.set_weights(self.weights - rate / (1 - _MOMENTUM**step) * mean / size)
        return True

    def _gradient(self, loss: Tensor) -> Tensor:
        parts = torch.autograd.grad(
            loss, self.parameters, retain_graph=True, materialize_grads=True
        )
        return torch.cat([part.reshape(-1) for part in parts])
