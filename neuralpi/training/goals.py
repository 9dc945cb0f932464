"""A constraint of training, and those that follow from the thresholds of `[validation]`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.model import Drawn
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.loop import ClosedLoop, Metric
from neuralpi.systems.metrics import METRICS, Frame
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals
from neuralpi.training.measures import Reading, Windowed
from neuralpi.training.spans import Spans

STABILITY = "stability_margin"
_SHARPNESS = 8.0
_DECAY_AIM = 0.5
"""What is left of a decay differs by orders between scenarios, and halving it costs little."""
_TAIL = 0.1
"""The share of a margin run in which the loop should be at rest."""
_AT_REST = 2e-4
"""Of a large action: a loop that moves less in a sample has come to rest."""
_NOISE = METRICS["noise"]
_POOLED_NOISE = replace(
    _NOISE, result=lambda ops, *rest: ops.unary("sqrt", ops.mean(_NOISE.result(ops, *rest) ** 2))
)


@dataclass(frozen=True, eq=False)
class Goal:
    """Its ratio is 1 at the limit, and 0 a `scale` inside it."""

    name: str
    value: Metric
    limit: float
    scale: Any
    """Below zero where the limit is a least value."""
    aim: float
    """The ratio that training keeps under."""
    smooth: Metric | None = None
    """A ratio that has a gradient, where the value has none."""
    over: float | Literal["mean"] = 1.0
    """The share of the scenarios that must meet it."""
    applies: Reading = lambda ops, drawn: 1.0
    """0 for a scenario or an entry that it is not about."""
    draws: Callable[[Drawn], Drawn] = lambda drawn: {}
    """What it needs to know of each scenario, from what was drawn."""
    requirement: str = ""
    """Its name among the study's `[[requirements]]`, if it is one."""

    @property
    def metrics(self) -> dict[str, Metric]:
        return {self.name: self.value} | (
            {f"{self.name} smooth": self.smooth} if self.smooth else {}
        )

    def penalty(self, ops: Ops, results: Signals, drawn: Signals) -> Signal:
        """About log(ratio / aim) beyond the aim, and fading quickly inside it."""
        ratio = results[f"{self.name} smooth"] if self.smooth else self._ratio(results[self.name])
        excess = _SHARPNESS * ops.unary("log", ops.binary("maximum", ratio / self.aim, 1e-3))
        softened = ops.unary("log1p", ops.unary("exp", -ops.unary("abs", excess)))
        return (
            ops.mean(self.applies(ops, drawn) * (ops.unary("relu", excess) + softened)) / _SHARPNESS
        )

    def judged(self, results: dict[str, Array], drawn: Signals) -> tuple[Array, Array]:
        """Each scenario's worst ratio, and its value there. Both are NaN where none applies."""
        values = results[self.name]
        ratios = np.nan_to_num(self._ratio(values), nan=np.inf, posinf=np.inf)
        ratios = np.where(self.applies(NUMPY, drawn), ratios, -np.inf)
        worst = np.arange(len(values)), ratios.argmax(axis=1)
        applies = ratios[worst] > -np.inf
        return np.where(applies, ratios[worst], np.nan), np.where(applies, values[worst], np.nan)

    def _ratio(self, value: Signal) -> Signal:
        # Not 1 + (value − limit) / scale, which would lose a small value to rounding.
        return (value - (self.limit - self.scale)) / self.scale


def threshold_goals(study: Study, loop: ClosedLoop, steps: int, spans: Spans) -> Iterator[Goal]:
    """For a loop that should be at rest after this many samples."""
    config, training, law = study.validation, study.training, loop.controller
    aim, nodes = 1 - training.margin, law.nodes
    final = steps - max(1, math.floor(config.final_window * steps))
    seeks_setpoint = study.cost.objective == "tracking" and study.controller.kind != "none"

    def peak(signal: Reading, first: int = 0) -> Windowed:
        return _windowed("peak", nodes, signal, first, steps)

    def error(ops: Ops, signals: Signals) -> Signal:
        return signals["e"] if seeks_setpoint else signals["y"] - ops.mean(signals["y"])

    if law.integrates or config.sets("max_final_error"):
        limit = config.max_final_error
        decays = law.integrates and not (np.any(loop.noise) or np.any(study.conditions.bias))
        own_aim = min(_DECAY_AIM if decays else aim, (training.settling_error or limit) / limit)
        name = "final_error" if seeks_setpoint else "agreement"
        yield Goal(name, peak(error, final), limit, limit, own_aim)
    if limit := config.max_deviation or 0.0:
        yield Goal("deviation", peak(lambda ops, signals: signals["e"]), limit, limit, aim)
    if gaps := loop.plant.outputs.get("eta"):
        start = float(np.min(gaps.default))
        least = max(min(training.safe_gap, start / 2), config.min_gap or 0.0)
        value = _windowed("min", gaps.size, lambda ops, signals: signals["eta"], 0, steps)
        yield Goal("least_gap", value, least, -(abs(start - least) or start), aim)
    if limit := config.max_action_noise or 0.0:
        noise = _windowed("noise", nodes, lambda ops, signals: signals["w"], final, steps)
        yield Goal("action_noise", replace(noise, metric=_POOLED_NOISE), limit, limit, aim)
    is_shared = law.consensus and seeks_setpoint and "cost_excess" not in config.waive
    if is_shared and spans.level and config.max_cost_excess:
        limit, excess = config.max_cost_excess, _cost_excess(study, loop, spans.level, final, steps)
        yield Goal("cost_excess", excess, limit, limit, _DECAY_AIM, over="mean")


def stability_goal(study: Study, loop: ClosedLoop, steps: int, spans: Spans) -> Goal:
    """With higher gains and more delay, and nothing to move it, the loop comes to rest."""
    limit = min(_AT_REST * spans.action, study.validation.max_delay_chatter or math.inf)
    return _at_rest(STABILITY, limit, loop, steps)


def late_goals(study: Study, loop: ClosedLoop, steps: int) -> list[Goal]:
    limit = study.validation.max_delay_chatter
    return [_at_rest("delay_chatter", limit, loop, steps)] if limit else []


def _at_rest(name: str, limit: float, loop: ClosedLoop, steps: int) -> Goal:
    first = max(0, steps - 1 - math.ceil(_TAIL * steps))
    rate = _windowed("rate", loop.plant.nodes, lambda ops, signals: signals["u"], first, steps)
    return Goal(name, rate, limit, limit, _DECAY_AIM)


def _windowed(metric: str, size: int, signal: Reading, first: int, last: int) -> Windowed:
    return Windowed(METRICS[metric], size, signal, first, last, Frame(1.0, last + 1 - first))


def _cost_excess(study: Study, loop: ClosedLoop, usual: float, first: int, last: int) -> Metric:
    """By how much the mean k w over this window cost more than equal ones would, as a share.

    It is w and not r, since p still acts on what error is left. The share is of the mean of this
    scenario's cost and that of the `usual` k w, as some scenarios need no action at all.
    """
    consensus, nodes, power = loop.controller.consensus, loop.plant.nodes, study.cost.power
    assert consensus
    cost = per_node(study.cost.weight, nodes, "cost.weight") / consensus.scale**power
    shares, mean = cost / np.sum(cost), METRICS["mean"]

    def excess(ops: Ops, *rest: Any) -> Signal:
        level = consensus.scale / usual * mean.result(ops, *rest)
        best = ops.total(shares * level) ** power
        return 2 * (ops.total(shares * level**power) - best) / (best + 1)

    steady = _windowed("mean", nodes, lambda ops, signals: signals["w"], first, last)
    return replace(steady, metric=replace(mean, result=excess))
