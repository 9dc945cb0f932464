"""The loss of an episode, with everything that is derived from the study to compute it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from neuralpi._errors import InputError
from neuralpi._functions import FixedFunction
from neuralpi._law import ControlLaw
from neuralpi._scenarios import draw, random_stream, training_scenarios
from neuralpi._study.schema import Study
from neuralpi._training.bounds import slope_bounds
from neuralpi._training.controller import Controller
from neuralpi._training.devices import has_kernel, rollout_for
from neuralpi._training.objective import settling_objective, transient_objective
from neuralpi._training.plants import Model
from neuralpi._training.spans import measure_spans

_SETTLING_WEIGHT = 0.02


class Episodes:
    def __init__(self, study: Study, model: Model, device: torch.device) -> None:
        self.study, self.model = study, model
        fused = has_kernel(model, device)
        caps, start = slope_bounds(study, model)
        self.first_controller = Controller(study, model.nodes, caps, start)
        self.spans = measure_spans(study, model, _with_plain_messages(self.first_controller()))
        self.first_controller.expect_level(self.spans.level)
        error = float(np.median(self.spans.p))
        if error < 1e-12:
            raise InputError(
                "scenarios: nothing disturbs the plant within cost.steps, so there is nothing to "
                "learn. Set scenarios.load_step or initial_output, or an earlier load_time."
            )
        self.transient = rollout_for(model, transient_objective(study, model.nodes), device, fused)
        settling = settling_objective(study, caps.p, error, self.spans.level)
        self.settling = rollout_for(model, settling, device, fused)

    def loss(self, law: ControlLaw, episode: int) -> tuple[Tensor, float]:
        """The loss, and the mean transient cost. The logarithm frees the loss of J's unit."""
        study, nodes = self.study, self.model.nodes
        transient = self.transient(law, training_scenarios(study, nodes, episode))
        loss = (transient.loss + 1e-12).log()
        if count := min(study.training.settling_batch, study.training.batch):
            scenarios = draw(study, nodes, count, random_stream(study.seed, "settling", episode))
            loss = loss + _SETTLING_WEIGHT * self.settling(law, scenarios).loss
        return loss, transient.cost.item()


def _with_plain_messages(law: ControlLaw) -> ControlLaw:
    """The gains for marginal costs depend on the spans, so those are measured without them."""
    if not law.consensus:
        return law
    return replace(law, consensus=replace(law.consensus, power=0, phi=FixedFunction("linear")))
