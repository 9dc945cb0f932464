"""What a rollout is charged for. The reference rollout and the fused kernel both follow this."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from neuralpi.scenarios.draws import ScenarioBatch
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.study.schema import Study
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.law import ControlLaw

CANDIDATES = 10
"""Half of the settling scenarios are the hardest of this many times as many."""
_GAP_WEIGHT = 10.0
_GAP_MARGIN = 0.25
"""Gaps are charged for once they have used all but this share of the way to the safe gap."""
_TAIL = 0.1
"""The share of a settling run in which the loop should be at rest."""
_DISPATCH_TOLERANCE = 0.05
"""Of the common k r. With quadratic costs, such a spread adds 0.25% to the steady cost."""
_MOVEMENT_TOLERANCE = 0.005
"""Of the action with which a node's largest gain answers an error at its tolerance."""


@dataclass(frozen=True)
class Rest:
    """Weights of the squares that are summed over the nodes and the last `samples`."""

    samples: int
    error: float
    movement: float
    """Of the change of the action from one sample to the next."""
    spread: float
    """Of k r about its mean over the nodes."""


@dataclass(frozen=True, eq=False)
class Objective:
    """A scenario's loss is  J + gap_weight Σ relu(least_gap − η) + log(1 + the sum of `rest`)."""

    steps: int
    delay: int = 0
    cost: TransientCost | None = None
    """With the set point at zero, as in `Model`."""
    least_gap: float = 0.0
    gap_weight: float = 0.0
    rest: Rest | None = None
    gradient_from: int = 0
    """The gradient takes all that happened before this sample as given."""


class Outcome(NamedTuple):
    """Means over the scenarios. Only `loss` has a gradient."""

    loss: Tensor
    cost: Tensor


class Rollout(Protocol):
    def __call__(self, law: ControlLaw, scenarios: ScenarioBatch) -> Outcome:
        """Run a law of float64 tensors on the CPU, wherever and however the rollout computes."""


def transient_objective(study: Study, nodes: int) -> Objective:
    cost = replace(TransientCost.of(study, nodes), setpoint=0.0)
    least_gap, weight = _gap_charge(study)
    price = study.cost.deviation + study.cost.peak / cost.steps
    return Objective(cost.steps, 0, cost, least_gap, weight * (price or 1.0))


def settling_steps(study: Study) -> int:
    time = study.training.settling_time
    return math.ceil(time / study.controller.sample_time) if time else 5 * study.cost.steps


def settling_objective(study: Study, gains: np.ndarray, error: float, level: float) -> Objective:
    """`gains` bound p; `error` and `level` are the sizes that e and k r reach."""
    steps = settling_steps(study)
    samples = math.ceil(_TAIL * steps)
    tolerance = study.training.settling_error or 5e-3 * error
    movement = _MOVEMENT_TOLERANCE * tolerance * float(np.median(gains))

    def weight(size: float) -> float:
        return 1 / (size**2 * samples * len(gains)) if size else 0.0

    tracks = study.cost.objective == "tracking" and study.controller.kind != "none"
    rest = Rest(
        samples, tracks * weight(tolerance), weight(movement), weight(_DISPATCH_TOLERANCE * level)
    )
    least_gap, gap_weight = _gap_charge(study)
    return Objective(steps, study.training.delay, None, least_gap, gap_weight / samples, rest)


def late_objective(settling: Objective, learns_edges: bool) -> Objective:
    """Learned edges can oscillate when late, and only a short gradient then says how to stop it."""
    gradient_from = math.floor((1 - 2 * _TAIL) * settling.steps) if learns_edges else 0
    return replace(settling, gradient_from=gradient_from)


def _gap_charge(study: Study) -> tuple[float, float]:
    if not isinstance(study.plant, PlatoonPlant):
        return 0.0, 0.0
    safe = min(study.training.safe_gap, study.plant.gap)
    return safe + _GAP_MARGIN * (study.plant.gap - safe), _GAP_WEIGHT
