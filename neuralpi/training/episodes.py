"""The loss of an episode, with everything that is derived from the study to compute it."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import random_stream
from neuralpi.scenarios.model import Drawn, ScenarioModel
from neuralpi.study.fields import MAX_STEPS
from neuralpi.study.schema import Study
from neuralpi.systems.functions import FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.untrained import untrained_law
from neuralpi.training import spans
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import Controller
from neuralpi.training.devices import path_name, rollout_for
from neuralpi.training.memory import check_memory, weight_bytes
from neuralpi.training.objective import (
    CANDIDATES,
    COST,
    late_objective,
    settling_objective,
    settling_steps,
    transient_objective,
)
from neuralpi.training.program import Objective, Program, Rollout, learned_parts

EDGE_MARGIN = 1.15
"""Late runs make ψ this much stiffer: a lower J draws it to the very edge of stability."""
_log = logging.getLogger(__name__)


class Losses(NamedTuple):
    transient: Tensor
    settling: Tensor | None
    cost: float
    """The mean of J alone."""


class Episodes:
    def __init__(self, study: Study, plant: PlantModel, device: torch.device) -> None:
        self.study, self.plant, self.device = study, plant, device
        self.scenarios, self._threads = ScenarioModel(study, plant), torch.get_num_threads()
        if settling_steps(study) > 5 * MAX_STEPS:
            raise InputError(
                f"training.settling_time: takes more than {5 * MAX_STEPS:,} samples. Shorten it."
            )
        fixed, config = untrained_law(study, plant.nodes), study.training
        self._needs = {"controller.units": weight_bytes(study.controller, plant.nodes)}
        check_memory(self._needs, device)
        if reason := getattr(plant, "why_not_traced", ""):
            _log.warning("Training in plain PyTorch, which is many times slower. %s.", reason)
        self.bounds = slope_bounds(
            plant, np.array(study.controller.setpoint), config, config.delay, study.cost.steps
        )
        self.first_controller = Controller(study, self.bounds)
        self._loop = ClosedLoop(plant, fixed, self.scenarios.events)
        self.spans = self.measure_spans(self.first_controller(), plain_messages=True)
        self.first_controller.expect_level(self.spans.level)
        self._refuse_hopeless()
        self.learns_edges = study.controller.edge_feedback == "learned"
        self._rollouts: dict[str, Rollout] = {}
        self._form: list[str] | None = None
        self.prepare(self.first_controller())

    @property
    def path(self) -> str:
        return path_name(self._rollouts["transient"], self.device)

    def prepare(self, law: ControlLaw) -> None:
        """Make the rollouts for laws of this one's form."""
        if self._form == (form := list(learned_parts(law))):
            return
        self._form = form
        study, loop, config = self.study, replace(self._loop, controller=law), self.study.training
        objectives = {"transient": transient_objective(study, loop)}
        if config.settling_batch:
            sizes = float(np.median(self.spans.p)), self.spans.level
            objectives["on time"] = settling = settling_objective(
                study, loop, self.bounds.p_cap, *sizes
            )
            if config.delay:
                objectives["late"] = late_objective(settling, config.delay, self.learns_edges)
        with ThreadPoolExecutor() as pool:  # each thread mostly waits for a compiler
            rollouts = pool.map(self._rollout, objectives.values())
            self._rollouts = dict(zip(objectives, rollouts, strict=True))
        needs = dict.fromkeys(("training.settling_batch", "training.settling_time"), 0.0)
        for name, rollout in self._rollouts.items():
            keys, batch = ("training.batch", "cost.steps"), config.batch
            if name != "transient":
                keys = "training.settling_batch", "training.settling_time"
                batch = min(batch, config.settling_batch)
            for key, size in zip(keys, rollout.memory_needs(batch), strict=True):
                needs[key] = needs.get(key, 0.0) + size
        check_memory(self._needs | needs, self.device)

    @torch.no_grad()
    def measure_spans(self, law: ControlLaw, *, plain_messages: bool = False) -> spans.Spans:
        law = _with_plain_messages(law) if plain_messages else law
        objective = spans.spans_objective(
            replace(self._loop, controller=law), self.study.cost.steps
        )
        drawn = self.scenarios.draw(spans.SCENARIOS, random_stream(self.study.seed, "spans"))
        return spans.Spans.of(self._rollout(objective)(law, drawn).results)

    def losses(self, law: ControlLaw, episode: int) -> Losses:
        """Settling runs are on time and late by turns."""
        random = random_stream(self.study.seed, "training", episode)
        drawn = self.scenarios.draw(self.study.training.batch, random)
        transient, results = self._rollouts["transient"](law, drawn)
        cost = float(results[COST].mean())
        if not (rollout := self._rollouts.get("on time")):
            return Losses(transient, None, cost)
        if "late" in self._rollouts and episode % 2:
            rollout = self._rollouts["late"]
            law = _with_stiffer_edges(law) if self.learns_edges else law
        return Losses(transient, rollout(law, self._settling_scenarios(episode)).loss, cost)

    def _rollout(self, objective: Objective) -> Rollout:
        example = self.scenarios.draw(1, random_stream(self.study.seed, "example"))
        return rollout_for(Program(objective, example), self.device, self._threads)

    def _settling_scenarios(self, episode: int) -> Drawn:
        """Every scenario must come to rest, and the rare large imbalances are the last to."""
        count = min(self.study.training.settling_batch, self.study.training.batch)
        random = random_stream(self.study.seed, "settling", episode)
        drawn = self.scenarios.draw(CANDIDATES * count, random)
        imbalance = np.zeros(CANDIDATES * count)
        for values in drawn.values():
            imbalance += np.abs((values - values.mean()).sum(axis=1))
        hardest = np.argsort(-imbalance, kind="stable")[: count - count // 2]
        chosen = np.concatenate([np.arange(count // 2), hardest])
        return {name: values[chosen] for name, values in drawn.items()}

    def _refuse_hopeless(self) -> None:
        if not np.isfinite(error := np.median(self.spans.p)):
            raise InputError(
                "plant: its outputs grow without bound under a mild PI controller. The method "
                "needs a passive plant: check its equations, or lower controller.sample_time."
            )
        size = np.abs(self._loop.controller.setpoint).max()
        if error <= 1e-5 * size:  # which may be float32's rounding, so float64 decides
            drawn = self.scenarios.draw(spans.SCENARIOS, random_stream(self.study.seed, "spans"))
            run = self._loop.simulate(drawn, self.study.cost.steps)
            error = max(np.abs(signals["e"]).max() for _, signals in run)
        if error <= 1e-12 * size:
            raise InputError(
                "scenarios: nothing disturbs the plant within cost.steps, so there is nothing to "
                "learn. Set scenarios.load_step or initial_output, or an earlier load_time."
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
