"""All that training derives from a study and its plant before the first episode."""

import copy
import logging
from dataclasses import replace

import numpy as np
import torch

from neuralpi.common.errors import InputError
from neuralpi.scenarios.conditions import draw_conditions, under_conditions
from neuralpi.scenarios.draws import first_sample_at, random_stream
from neuralpi.scenarios.model import Drawn, ScenarioModel
from neuralpi.scenarios.requirements import demands
from neuralpi.study.fields import MAX_STEPS
from neuralpi.study.schema import Study
from neuralpi.systems.functions import FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.untrained import untrained_law
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import Controller
from neuralpi.training.devices import CPU, rollout_for
from neuralpi.training.goals import late_goals, stability_goal, threshold_goals
from neuralpi.training.memory import check_memory, weight_bytes
from neuralpi.training.program import Objective, Program, Rollout
from neuralpi.training.requirements import lateness, requirement_goals
from neuralpi.training.spans import Spans, spans_objective

_SPAN_SCENARIOS = 32
_LONGEST_SETTLING = 8
"""In horizons of J, after the last event. A loop that is at rest by then stays so."""
_log = logging.getLogger(__name__)


class Problem:
    def __init__(self, study: Study, plant: PlantModel, device: torch.device = CPU) -> None:
        self.study, self.plant, self.device = study, plant, device
        self.scenarios, self._threads = ScenarioModel(study, plant), torch.get_num_threads()
        check_memory({"controller.units": weight_bytes(study.controller, plant.nodes)}, CPU)
        if reason := getattr(plant, "why_not_traced", ""):
            _log.warning("Training in plain PyTorch, which is many times slower. %s.", reason)
        loop = ClosedLoop(plant, untrained_law(study, plant.nodes), self.scenarios.events)
        self.loop = under_conditions(loop, study.conditions)
        self.settling_steps = self._settling_steps()
        delay = self.loop.delay + study.training.delay
        self.first_controller = Controller(
            study,
            slope_bounds(plant, loop.controller.setpoint, study.training, delay, study.cost.steps),
        )
        self.spans = self.measure_spans(self.first_controller(), plain_messages=True)
        self.first_controller.expect_level(self.spans.level)
        self._refuse_hopeless()
        self.goals = list(threshold_goals(study, self.loop, self.settling_steps, self.spans))
        self.long_steps = self.settling_steps
        for demand in demands(study, self.scenarios.plan):
            for goal in requirement_goals(demand, self.loop, self.scenarios, self.spans):
                self.goals.append(goal)
                self.long_steps = max(self.long_steps, demand.window[1] + lateness(demand))
        self.stability_goal = stability_goal(study, self.loop, self.settling_steps, self.spans)
        self.late_goals = late_goals(study, self.loop, self.settling_steps)

    def on(self, device: torch.device) -> "Problem":
        moved = copy.copy(self)
        moved.device = device
        return moved

    def draw(self, purpose: str, number: int, count: int) -> Drawn:
        random = random_stream(self.study.seed, purpose, number)
        drawn = self.scenarios.draw(count, random)
        return drawn | draw_conditions(self.study.conditions, self.plant.nodes, count, random)

    def rollout(self, objective: Objective, example: Drawn) -> Rollout:
        return rollout_for(Program(objective, example), self.device, self._threads)

    @torch.no_grad()
    def measure_spans(self, law: ControlLaw, *, plain_messages: bool = False) -> Spans:
        """The gains for marginal costs depend on the spans, so at first those are left out."""
        if plain_messages and law.consensus:
            plain = replace(law.consensus, power=0, phi=FixedFunction("linear"))
            law = replace(law, consensus=plain)
        loop = under_conditions(replace(self.loop, controller=law), self.study.conditions)
        drawn = self.draw("spans", 0, _SPAN_SCENARIOS)
        rollout = self.on(CPU).rollout(spans_objective(loop, self.study.cost.steps), drawn)
        return Spans.of(rollout(law, drawn).results)

    def _settling_steps(self) -> int:
        study, sample_time = self.study, self.plant.sample_time
        if time := study.training.settling_time:
            if time / sample_time > 5 * MAX_STEPS:
                raise InputError(
                    f"training.settling_time: takes over {5 * MAX_STEPS:,} samples. Shorten it."
                )
            return max(2, first_sample_at(time, sample_time))
        whole = first_sample_at(study.validation.duration, sample_time)
        last_event = int(
            self.scenarios.last_change(self.draw("spans", 0, _SPAN_SCENARIOS), whole).max()
        )
        return max(2, min(whole, last_event + _LONGEST_SETTLING * study.cost.steps))

    def _refuse_hopeless(self) -> None:
        if not np.isfinite(error := np.median(self.spans.p)):
            raise InputError(
                "plant: its outputs grow without bound under a mild PI controller. The method "
                "needs a passive plant: check its equations, or lower controller.sample_time."
            )
        size = np.abs(self.loop.controller.setpoint).max()
        if error <= 1e-5 * size:  # which may be float32's rounding, so float64 decides
            run = self.loop.simulate(self.draw("spans", 0, _SPAN_SCENARIOS), self.study.cost.steps)
            error = max(np.abs(signals["e"]).max() for _, signals in run)
        if error <= 1e-12 * size:
            raise InputError(
                "scenarios: nothing disturbs the plant within cost.steps, so there is nothing to "
                "learn. Set scenarios.load_step or initial_output, or an earlier load_time."
            )
