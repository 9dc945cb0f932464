"""The losses of an episode, and the checks between episodes."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from neuralpi.runs.goals import Unmet
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.law import ControlLaw
from neuralpi.training.constraints import Constraints, Finding
from neuralpi.training.devices import CPU, device_of, in_words, is_kernel
from neuralpi.training.memory import check_memory, weight_bytes
from neuralpi.training.objective import (
    late_objective,
    long_objective,
    margin_law,
    margin_objective,
    transient_objective,
    with_stiffer_edges,
)
from neuralpi.training.problem import Problem
from neuralpi.training.program import Outcome, Rollout, learned_parts

_TRANSIENT, _LONG, _MARGIN, _LATE = "transient", "long", "margin", "late"
_CHECKED = {_LONG: 8, _MARGIN: 2, _LATE: 4}
"""A check runs this many times as many scenarios as an episode."""
_GUARD_BAND = 1.05


class Losses(NamedTuple):
    cost: Tensor
    """The mean of J."""
    penalty: Tensor | None = None
    press: Callable[[bool], None] = lambda is_cut: None
    """Lets the weights of the penalties follow what the episode found."""


class Check(NamedTuple):
    cost: float
    findings: list[Finding]

    @property
    def unmet(self) -> list[Unmet]:
        return [
            Unmet(goal.requirement or goal.name, value, goal.limit, bool(goal.requirement))
            for goal, ratio, value in self.findings
            if ratio > 1
        ]

    @property
    def violation(self) -> float:
        """How far the goals are past the middle of their margins; zero where none is."""
        beyond = (max(1.0, 2 * min(f.ratio, 1e30) / (1 + f.goal.aim)) for f in self.findings)
        return sum(map(math.log, beyond))


class Episodes:
    """Each has the transient, and by turns the long run, the margin run or the late run."""

    def __init__(self, problem: Problem) -> None:
        self.problem, config = problem, problem.study.training
        self._count = min(config.settling_batch, config.batch)
        goals = {_LONG: problem.goals, _MARGIN: [problem.stability_goal], _LATE: problem.late_goals}
        self.constraints = {
            run: Constraints(each, self._count // 2)
            for run, each in goals.items()
            if each and self._count
        }
        self._rollouts: dict[str, Rollout] = {}
        self._form: list[str] | None = None
        self.prepare(problem.first_controller())

    @property
    def device(self) -> str:
        """The problem's, unless every rollout has fallen back to the CPU."""
        in_use = self.problem.device in map(device_of, self._rollouts.values())
        return self.problem.device.type if in_use else "cpu"

    @property
    def in_kernel(self) -> bool:
        return is_kernel(self._rollouts[_TRANSIENT])

    @property
    def path(self) -> str:
        engine = "the generated kernel" if self.in_kernel else "plain PyTorch"
        return f"{engine} on {in_words(self.device)}"

    def prepare(self, law: ControlLaw) -> None:
        """Make the rollouts for laws of this one's form."""
        if self._form == (form := list(learned_parts(law))):
            return
        if self._rollouts and self.device == "cpu":
            self.problem = self.problem.on(CPU)  # a GPU that failed is not tried again
        problem, config = self.problem, self.problem.study.training
        loop, steps = replace(problem.loop, controller=law), problem.settling_steps
        raised = replace(loop, controller=margin_law(law, config.stability_margin, False))
        objectives = {
            _TRANSIENT: transient_objective(problem.study.cost, loop),
            _LONG: long_objective(loop, problem.long_steps, problem.goals),
            _MARGIN: margin_objective(raised, steps, [problem.stability_goal], config.delay),
            _LATE: late_objective(loop, steps, problem.late_goals),
        }
        runs = [_TRANSIENT, *self.constraints]
        examples = [self._scenarios(run, "example", 0, 1) for run in runs]
        with ThreadPoolExecutor() as pool:  # each thread mostly waits for a compiler
            rollouts = pool.map(problem.rollout, map(objectives.get, runs), examples)
            self._rollouts, self._form = dict(zip(runs, rollouts, strict=True)), form
        self._check_memory()

    def losses(self, law: ControlLaw, episode: int) -> Losses:
        drawn = self._scenarios(_TRANSIENT, "training", episode, self.problem.study.training.batch)
        cost = self._rollouts[_TRANSIENT](law, drawn).loss
        if not self.constraints:
            return Losses(cost)
        turn, which = divmod(episode, len(self.constraints))
        run, constraints = list(self.constraints.items())[which]
        drawn = self._scenarios(run, "settling", episode, self._count)
        penalty, results = self._run(run, law, drawn, turn, _GUARD_BAND)
        return Losses(
            cost, penalty, partial(constraints.press, constraints.findings(results, drawn))
        )

    @torch.no_grad()
    def cost(self, law: ControlLaw, purpose: str, number: int) -> float:
        drawn = self._scenarios(_TRANSIENT, purpose, number, self.problem.study.training.batch)
        return self._rollouts[_TRANSIENT](law, drawn).loss.item()

    @torch.no_grad()
    def check(self, law: ControlLaw, number: int, thorough: bool = False) -> Check:
        """J on scenarios that never change, and the goals on new ones, whose worst are kept."""
        findings: dict[str, Finding] = {}
        for run, constraints in self.constraints.items():
            count = _CHECKED[run] * self._count * (4 if thorough else 1)
            for turn in range(2 if run == _MARGIN else 1):
                drawn = self._scenarios(run, f"check {run} {turn}", number, count)
                results = self._run(run, law, drawn, turn).results
                for found in constraints.findings(results, drawn):
                    other = findings.get(found.goal.name, found)
                    findings[found.goal.name] = max(found, other, key=lambda each: each.ratio)
                constraints.keep_worst(results, drawn)
        return Check(self.cost(law, "check", 0), list(findings.values()))

    def _run(
        self, run: str, law: ControlLaw, drawn: Drawn, turn: int, beyond: float = 1.0
    ) -> Outcome:
        """Episodes go `beyond` the stated margin: a lower J draws the loop to the very edge."""
        if run == _MARGIN:
            factor = beyond * self.problem.study.training.stability_margin
            law = margin_law(law, factor, springs_only=bool(turn % 2))
        if run == _LATE and beyond > 1:
            law = with_stiffer_edges(law, beyond**2)
        return self._rollouts[run](law, drawn)

    def _scenarios(self, run: str, purpose: str, number: int, count: int) -> Drawn:
        drawn = self.problem.draw(purpose, number, count)
        if run in (_MARGIN, _LATE):
            drawn.pop("delay", None)  # every scenario has the longest
        for goal in self.problem.goals if run == _LONG else ():
            drawn |= goal.draws(drawn)
        return self.constraints[run].batch(drawn, count) if run in self.constraints else drawn

    def _check_memory(self) -> None:
        study = self.problem.study
        needs = {"controller.units": weight_bytes(study.controller, self.problem.plant.nodes)}
        for run, rollout in self._rollouts.items():
            keys, batch = ("training.batch", "cost.steps"), study.training.batch
            if run != _TRANSIENT:
                keys, batch = ("training.settling_batch", "training.settling_time"), self._count
            for key, size in zip(keys, rollout.memory_needs(batch), strict=True):
                needs[key] = needs.get(key, 0.0) + size
        check_memory(needs, CPU if self.device == "cpu" else self.problem.device)
