"""What training has learned about its goals: how hard to press each, and the worst scenarios."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.runs.checkpoint import arrays_under
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.system import prefixed
from neuralpi.training.goals import Goal
from neuralpi.training.objective import weight_name

_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 3e-3, 30.0
_RISE, _FALL = 0.2, 0.1
"""The most by which the logarithm of a weight changes in an episode."""
_WIDTH = 0.1
"""A ratio this far from its aim moves the weight at about three quarters of that."""


class Finding(NamedTuple):
    goal: Goal
    ratio: float
    value: float


def finding(goal: Goal, ratios: Array, values: Array, known_worst: int) -> Finding:
    """The first `known_worst` scenarios were picked as bad, and count only where all must pass."""
    keep = ~np.isnan(ratios) & (np.arange(len(ratios)) >= known_worst * (goal.over != 1))
    ratios, values = ratios[keep], values[keep]
    if not len(ratios):
        return Finding(goal, 0.0, np.nan)
    if goal.over == "mean":
        return Finding(goal, float(ratios.mean()), float(values.mean()))
    place = np.argsort(ratios)[int(np.ceil(goal.over * len(ratios))) - 1]
    return Finding(goal, float(ratios[place]), float(values[place]))


class Constraints:
    """The goals of one kind of run."""

    def __init__(self, goals: Sequence[Goal], kept: int) -> None:
        self.goals, self._kept = goals, kept
        self._weights = {goal.name: _FIRST_WEIGHT for goal in goals}
        self._worst: Drawn = {}

    @property
    def known_worst(self) -> int:
        return len(next(iter(self._worst.values()), ()))

    def batch(self, fresh: Drawn, count: int) -> Drawn:
        """This many scenarios, the worst known first, with the weights of the penalties."""
        drawn = {
            k: np.concatenate([self._worst.get(k, x[:0]), x])[:count] for k, x in fresh.items()
        }
        weights = {weight_name(goal): self._weights[goal.name] for goal in self.goals}
        return drawn | {name: np.full((count, 1), weight) for name, weight in weights.items()}

    def findings(self, results: dict[str, Array], drawn: Drawn) -> list[Finding]:
        known = self.known_worst
        return [finding(goal, *goal.judged(results, drawn), known) for goal in self.goals]

    def press(self, findings: Sequence[Finding], is_cut: bool) -> None:
        """A weight rises while its goal misses the aim, and falls while it has room.

        Where the penalty's gradient `is_cut`, more weight has no effect, and would only wind up.
        """
        for goal, ratio, _ in findings:
            push = np.tanh((ratio / goal.aim - 1) / _WIDTH)
            change = push * (_RISE if push > 0 else _FALL) - _RISE * is_cut
            weight = self._weights[goal.name] * np.exp(change)
            self._weights[goal.name] = float(np.clip(weight, _LEAST_WEIGHT, _MOST_WEIGHT))

    def keep_worst(self, results: dict[str, Array], drawn: Drawn) -> None:
        """The goals that are near their aims name their worst scenarios in turn."""
        ratios = [np.nan_to_num(goal.judged(results, drawn)[0] / goal.aim) for goal in self.goals]
        tight = [each for each in ratios if each.max() > 0.5] or ratios
        in_turn = np.argsort(-np.array(tight), axis=1, kind="stable").T.ravel()
        chosen = list(dict.fromkeys(in_turn.tolist()))[: self._kept]
        weights = set(map(weight_name, self.goals))
        self._worst = {name: x[chosen] for name, x in drawn.items() if name not in weights}

    def state(self) -> dict[str, Any]:
        return prefixed("weights", self._weights) | prefixed("worst", self._worst)

    def restore(self, state: Mapping[str, Any]) -> None:
        self._weights |= {k: float(x) for k, x in arrays_under("weights.", dict(state)).items()}
        self._worst = arrays_under("worst.", dict(state))
