"""The loss of an episode, with everything that is derived from the study to compute it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import ScenarioBatch, draw, random_stream, training_scenarios
from neuralpi.study.schema import Study
from neuralpi.systems.functions import FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import Controller
from neuralpi.training.devices import has_kernel, rollout_for
from neuralpi.training.memory import check_memory
from neuralpi.training.objective import (
    CANDIDATES,
    late_objective,
    settling_objective,
    transient_objective,
)
from neuralpi.training.plants import Model
from neuralpi.training.spans import measure_spans

EDGE_MARGIN = 1.15
"""Late runs make ψ this much stiffer: a lower J draws it to the very edge of stability."""


class Losses(NamedTuple):
    transient: Tensor
    settling: Tensor | None
    cost: float
    """The mean of J alone."""


class Episodes:
    def __init__(self, study: Study, model: Model, device: torch.device) -> None:
        self.study, self.model = study, model
        self.fused = fused = has_kernel(model, device)
        check_memory(study, model, device, fused)
        bounds = slope_bounds(study, model)
        self.first_controller = Controller(study, bounds)
        self.spans = measure_spans(study, model, _with_plain_messages(self.first_controller()))
        self.first_controller.expect_level(self.spans.level)
        error = float(np.median(self.spans.p))
        if not np.isfinite(error):
            raise InputError(
                "plant: its outputs grow without bound under a mild PI controller. The method "
                "needs a passive plant: check its equations, or lower controller.sample_time."
            )
        if error < 1e-12:
            raise InputError(
                "scenarios: nothing disturbs the plant within cost.steps, so there is nothing to "
                "learn. Set scenarios.load_step or initial_output, or an earlier load_time."
            )
        self.transient = rollout_for(model, transient_objective(study, model.nodes), device, fused)
        settling = settling_objective(study, bounds.p_cap, error, self.spans.level)
        self.learns_edges = study.controller.edge_feedback == "learned"
        self.on_time = rollout_for(model, replace(settling, delay=0), device, fused)
        late = late_objective(settling, self.learns_edges)
        self.late = rollout_for(model, late, device, fused) if late.delay else None

    def losses(self, law: ControlLaw, episode: int) -> Losses:
        """Settling runs are on time and late by turns."""
        study, nodes = self.study, self.model.nodes
        transient, cost = self.transient(law, training_scenarios(study, nodes, episode))
        if not study.training.settling_batch:
            return Losses(transient, None, cost.item())
        rollout = self.on_time
        if self.late and episode % 2:
            rollout, law = self.late, _with_stiffer_edges(law) if self.learns_edges else law
        return Losses(transient, rollout(law, self._settling_scenarios(episode)).loss, cost.item())

    def _settling_scenarios(self, episode: int) -> ScenarioBatch:
        """Every scenario must come to rest, and the rare large imbalances are the last to."""
        count = min(self.study.training.settling_batch, self.study.training.batch)
        random = random_stream(self.study.seed, "settling", episode)
        drawn = draw(self.study, self.model.nodes, CANDIDATES * count, random)
        start, imbalance = drawn.initial_output, np.abs(drawn.load.sum(axis=1))
        if start is not None:
            imbalance += np.abs((start - start.mean()).sum(axis=1))
        hardest = np.argsort(-imbalance, kind="stable")[: count - count // 2]
        chosen = np.concatenate([np.arange(count // 2), hardest])
        return ScenarioBatch(
            None if start is None else start[chosen], drawn.load[chosen], drawn.load_sample
        )


def _with_stiffer_edges(law: ControlLaw) -> ControlLaw:
    edges = law.edge_feedback
    assert edges and not isinstance(edges.psi, FixedFunction)
    return replace(law, edge_feedback=replace(edges, psi=edges.psi.times(EDGE_MARGIN)))


def _with_plain_messages(law: ControlLaw) -> ControlLaw:
    """The gains for marginal costs depend on the spans, so those are measured without them."""
    if not law.consensus:
        return law
    return replace(law, consensus=replace(law.consensus, power=0, phi=FixedFunction("linear")))
