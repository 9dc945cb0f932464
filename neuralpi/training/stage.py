"""One descent from first episode to last, and its state in a checkpoint."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from neuralpi.common.errors import InputError, TrainingDivergedError
from neuralpi.runs.checkpoint import Checkpoint, arrays_under
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.training.controller import PARAMETRISATION, Controller
from neuralpi.training.episodes import Losses
from neuralpi.training.program import numpy_law
from neuralpi.training.tensors import to_numpy

_WARM_UP = 0.03
_LAST_RATE = 0.01
_MOMENTUM, _MEMORY = 0.9, 0.99
_SPIKE = 3.0
"""A gradient is cut to this many times the usual length: an oscillating loop gives huge ones."""
SETTLING_WEIGHT = 0.07
_SETTLING_REACH = 4.0
"""The settling term's gradient is cut to this many times the usual length of that of log J."""
_LINEAR_PACE = 2.0
"""A network's slope is the sum of several parameters, and a gain is one."""


class Stage:
    """Adam on a controller. `baseline` is the tuned linear law, once that stage is over."""

    def __init__(self, controller: Controller, baseline: ControlLaw | None = None) -> None:
        self.controller, self.baseline = controller, baseline
        self.config = controller.study.training
        self.losses: list[float] = []
        self.usual_length = 0.0
        self.parameters = list(controller.parameters())
        # On one vector: torch.optim would spend longer on its bookkeeping than a rollout takes.
        self.moments = torch.zeros(2, sum(map(Tensor.numel, self.parameters)), dtype=torch.float64)

    @property
    def is_last(self) -> bool:
        return self.baseline is not None or self.controller.study.controller.kind == "linear"

    @property
    def is_over(self) -> bool:
        return len(self.losses) >= self.config.episodes

    def descend(self, losses: Losses) -> None:
        step, gradient = len(self.losses) + 1, self._combined_gradient(losses)
        length = float(gradient.norm())
        mean, square = self.moments
        if step > 1 and (usual := math.sqrt(square.sum() / (1 - _MEMORY ** (step - 1)))):
            gradient *= _SPIKE * usual / max(length, _SPIKE * usual)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.lerp_(gradient.square(), 1 - _MEMORY)
        size = (square / (1 - _MEMORY**step)).sqrt() + 1e-9
        change = self._rate(step) / (1 - _MOMENTUM**step) * mean / size
        self.set_weights(self.weights() - change)
        self.losses.append(losses.cost)

    def _combined_gradient(self, losses: Losses) -> Tensor:
        gradient = self._gradient((losses.transient + 1e-12).log())  # log frees it of J's unit
        if not math.isfinite(losses.transient.item() + (length := float(gradient.norm()))):
            what = "gradient" if math.isfinite(losses.transient.item()) else "loss"
            raise TrainingDivergedError(
                f"The {what} of episode {len(self.losses) + 1} is not finite: the closed loop "
                "diverged. The last good weights are kept. Lower training.learning_rate or "
                "controller.sample_time."
            )
        usual = self.usual_length or length
        self.usual_length = 0.9 * usual + 0.1 * min(length, _SPIKE * usual)
        if losses.settling is None:
            return gradient
        # Over a long run, a loop that keeps oscillating has a gradient of any length, or none.
        settling = self._gradient(losses.settling)
        if not 0 < (length := float(settling.norm())) < math.inf:
            return gradient
        return gradient + settling * min(
            SETTLING_WEIGHT, _SETTLING_REACH * self.usual_length / length
        )

    def _gradient(self, loss: Tensor) -> Tensor:
        parts = torch.autograd.grad(
            loss, self.parameters, retain_graph=True, materialize_grads=True
        )
        return torch.cat([part.reshape(-1) for part in parts])

    def weights(self) -> Tensor:
        return parameters_to_vector(self.parameters).detach()

    def set_weights(self, weights: Tensor) -> None:
        torch.nn.utils.vector_to_parameters(weights, self.parameters)

    def _rate(self, step: int) -> float:
        done = (step - 1) / self.config.episodes
        cosine = _LAST_RATE + (1 - _LAST_RATE) * (1 + math.cos(math.pi * done)) / 2
        peak = self.config.learning_rate * (1.0 if self.baseline else _LINEAR_PACE)
        return peak * min(1, step / (_WARM_UP * self.config.episodes)) * cosine

    def checkpoint(self) -> Checkpoint:
        state = {f"controller.{k}": to_numpy(v) for k, v in self.controller.state_dict().items()}
        losses = np.array(self.losses, dtype=np.float64)
        with torch.no_grad():
            law = numpy_law(self.controller())
        resume = state | {"moments": to_numpy(self.moments), "usual_length": self.usual_length}
        resume["parametrisation"] = PARAMETRISATION
        return Checkpoint(law, losses, self.is_last and self.is_over, resume, self.baseline)

    @classmethod
    def resumed(cls, study: Study, checkpoint: Checkpoint) -> "Stage":
        stage = cls(saved_controller(study, checkpoint), checkpoint.baseline)
        stage.losses = checkpoint.losses.tolist()
        stage.moments = torch.tensor(checkpoint.resume["moments"])
        stage.usual_length = checkpoint.resume["usual_length"].item()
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
