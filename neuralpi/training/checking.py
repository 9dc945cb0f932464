"""Holding a GPU's loss and gradient to the CPU's on first use, with the CPU to fall back on."""

import functools
import logging
import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuralpi.common.errors import NeuralPIError
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.training.program import LOSS, Outcome, Rollout, learned_parts

_TOLERANCES = {"loss": 1e-3, "gradient": 1e-2}
_TIMES_THE_CPUS_ROUNDING = 10
_ALL_ROUNDING = 0.1
"""A loop that has come to rest leaves float32 this wrong, and then there is nothing to compare."""
_log = logging.getLogger(__name__)
_Figures = dict[str, list[Tensor]]


def warn_of_fallback(device: torch.device, reason: object) -> None:
    _log.warning("Training on the CPU, and not on %s. %s", device.type.upper(), reason)


class CheckedRollout:
    """`on_cpu(dtype)` makes the same rollout for the CPU, in its usual precision if given None."""

    def __init__(
        self,
        rollout: Rollout,
        device: torch.device,
        on_cpu: Callable[[torch.dtype | None], Rollout],
    ) -> None:
        self.rollout, self.device, self._on_cpu = rollout, device, functools.cache(on_cpu)
        self._calls, self._next_check = 0, 1.0

    def memory_needs(self, batch: int) -> tuple[int, int]:
        return self.rollout.memory_needs(batch)

    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        self._calls += 1
        if self._calls < self._next_check:
            return self.rollout(law, drawn)
        usual = self._on_cpu(None)
        expected = usual(law, drawn)
        try:
            found = self.rollout(law, drawn)
        except (NeuralPIError, RuntimeError) as error:  # the second is PyTorch's
            reason = str(error)
        else:
            if not (reason := self._disagreement(found, expected, law, drawn)):
                if self._next_check == math.inf:
                    self._on_cpu.cache_clear()
                return found
        warn_of_fallback(self.device, reason)
        self.rollout, self.device, self._next_check = usual, torch.device("cpu"), math.inf
        return expected

    def _disagreement(self, found: Outcome, usual: Outcome, law: ControlLaw, drawn: Drawn) -> str:
        ours, expected = _figures(found, law), _figures(usual, law)
        if not all(x.isfinite().all() for each in expected.values() for x in each):
            self._next_check = 2 * self._calls
            return ""
        # A goal that is met has no gradient, which proves nothing.
        self._next_check = (
            math.inf if any(x.any() for x in expected["gradient"]) else 2 * self._calls
        )
        if all(_distance(ours[name], expected[name]) <= x for name, x in _TOLERANCES.items()):
            return ""
        # A loop near instability magnifies rounding. The CPU shows by how much.
        single, double = (
            _figures(self._on_cpu(dtype)(law, drawn), law)
            for dtype in (torch.float32, torch.float64)
        )
        for name, tolerance in _TOLERANCES.items():
            rounding = _distance(single[name], double[name])
            distance = _distance(ours[name], double[name])
            if rounding > _ALL_ROUNDING:
                self._next_check = 2 * self._calls
            elif distance > max(tolerance, _TIMES_THE_CPUS_ROUNDING * rounding):
                return (
                    f"Its {name} differs from the CPU's by {distance:.2%}, where rounding "
                    f"explains {rounding:.2%}. Please report this, with the GPU and its driver."
                )
        return ""


def _figures(outcome: Outcome, law: ControlLaw) -> _Figures:
    """Each scenario's loss, and the gradient by each learned part."""
    gradients: list[Tensor] = []
    if outcome.loss.requires_grad:
        parts = learned_parts(law).values()
        groups = [(x.knots, x.slopes) if isinstance(x, Curve) else (x,) for x in parts]
        learned = [x for group in groups for x in group if x.requires_grad]
        gradients += torch.autograd.grad(
            outcome.loss, learned, retain_graph=True, materialize_grads=True
        )
    return {"loss": [torch.tensor(outcome.results[LOSS])], "gradient": gradients}


def _distance(found: list[Tensor], expected: list[Tensor]) -> float:
    """The greatest relative one. A part that is tiny beside the others may be all rounding."""
    least = 1e-6 * max((float(x.norm()) for x in expected), default=0.0) + 1e-30
    pairs = zip(found, expected, strict=True)
    distances = [float((a - b).norm()) / max(float(b.norm()), least) for a, b in pairs]
    return max((x if math.isfinite(x) else math.inf for x in distances), default=0.0)
