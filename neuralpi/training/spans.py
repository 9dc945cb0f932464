"""How large the signals grow under a law, which is where knots and tolerances belong."""

from dataclasses import dataclass

import numpy as np
import torch

from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import draw, random_stream
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.training.objective import Objective
from neuralpi.training.plants import Model
from neuralpi.training.rollout import ReferenceRollout
from neuralpi.training.tensors import TORCH

_SCENARIOS = 32


@dataclass(frozen=True, eq=False)
class Spans:
    """The largest size of the input of p, r and ψ, at each node or gap."""

    p: Array
    r: Array
    psi: Array
    level: float = 0.0
    """The root mean square of the common k r at the end of the horizon."""


@torch.no_grad()
def measure_spans(study: Study, model: Model, law: ControlLaw) -> Spans:
    scenarios = draw(study, model.nodes, _SCENARIOS, random_stream(study.seed, "spans"))
    rollout = ReferenceRollout(model, Objective(study.cost.steps), dtype=torch.float64)
    largest = [torch.zeros(())] * 3
    for loop in rollout.trajectory(law, scenarios):
        gaps = loop.plant.eta - law.edge_feedback.rest if law.edge_feedback else loop.s[:, 1:]
        signals = zip(largest, (loop.plant.y, loop.s, gaps), strict=True)
        largest = [torch.maximum(so_far, signal.abs().amax(0)) for so_far, signal in signals]
    level = 0.0
    if law.consensus:
        level = float((law.consensus.scale * law.r(TORCH, loop.s)).mean(1).square().mean().sqrt())
    # So few scenarios leave some nodes undisturbed.
    p, r, psi = (np.maximum(x.numpy(), x.mean().item()) for x in largest)
    return Spans(p, r, psi, level)
