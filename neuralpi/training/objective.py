"""What each rollout of an episode is charged for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from neuralpi.study.schema import Study
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.loop import ClosedLoop, Metric
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals
from neuralpi.training.program import Objective

CANDIDATES = 10
"""Half of the settling scenarios are the hardest of this many times as many."""
COST = "J"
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
class Running:
    """The sum, the greatest or the last of a value over the samples, entry by entry."""

    size: int
    value: Callable[[Ops, Signals], Signal]
    kind: Literal["sum", "greatest", "last"] = "sum"

    @property
    def states(self) -> Ports:
        return {"value": Port(self.size)}

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        value = self.value(ops, signals)
        if self.kind == "greatest":
            return {"value": ops.binary("maximum", value, state["value"])}
        return {"value": value if self.kind == "last" else state["value"] + value}

    def result(self, ops: Ops, state: Signals) -> Signal:
        return state["value"]


@dataclass(frozen=True, eq=False)
class Unsettled:
    """Weighted squares, summed over the nodes and the samples after `last_free`."""

    nodes: int
    last_free: int
    error: float
    movement: float
    """Of the change of the action from one sample to the next."""
    spread: float
    """Of k r about its mean over the nodes."""
    scale: np.ndarray | None

    @property
    def states(self) -> Ports:
        return {"total": Port(self.nodes), "u": Port(self.nodes)}

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        squares = self.error * signals["e"] ** 2 + self.movement * (signals["u"] - state["u"]) ** 2
        if self.scale is not None:
            level = self.scale * signals["r"]
            squares = squares + self.spread * (level - ops.mean(level)) ** 2
        counted = ops.where_positive(signals["sample"] - self.last_free, squares, 0.0)
        return {"total": state["total"] + counted, "u": signals["u"]}

    def result(self, ops: Ops, state: Signals) -> Signal:
        return ops.total(state["total"])


def transient_objective(study: Study, loop: ClosedLoop) -> Objective:
    cost = TransientCost.of(study.cost, loop.plant.nodes)
    price = study.cost.deviation + study.cost.peak / cost.steps
    metrics = {COST: cost} | _gap_charge(study, loop, price or 1.0)
    return Objective(replace(loop, metrics=metrics), cost.steps, _sum_of_all)


def settling_steps(study: Study) -> int:
    time = study.training.settling_time
    return math.ceil(time / study.controller.sample_time) if time else 5 * study.cost.steps


def settling_objective(
    study: Study, loop: ClosedLoop, gains: np.ndarray, error: float, level: float
) -> Objective:
    """`gains` bound p; `error` and `level` are the sizes that e and k r reach."""
    steps, consensus = settling_steps(study), loop.controller.consensus
    samples = math.ceil(_TAIL * steps)
    tolerance = study.training.settling_error or 5e-3 * error
    movement = _MOVEMENT_TOLERANCE * tolerance * float(np.median(gains))

    def weight(size: float) -> float:
        return 1 / (size**2 * samples * len(gains)) if size else 0.0

    tracks = study.cost.objective == "tracking" and study.controller.kind != "none"
    weights = tracks * weight(tolerance), weight(movement), weight(_DISPATCH_TOLERANCE * level)
    unsettled = Unsettled(
        len(gains), steps - samples, *weights, consensus.scale if consensus else None
    )
    metrics = {"unsettled": unsettled} | _gap_charge(study, loop, 1 / samples)

    def loss(ops: Ops, results: Signals, drawn: Signals) -> Signal:
        softened = {"unsettled": ops.unary("log1p", results["unsettled"])}
        return _sum_of_all(ops, results | softened, drawn)

    return Objective(replace(loop, metrics=metrics), steps, loss)


def late_objective(settling: Objective, delay: int, learns_edges: bool) -> Objective:
    """Learned edges can oscillate when late, and only a short gradient then says how to stop it."""
    gradient_from = math.floor((1 - 2 * _TAIL) * settling.steps) if learns_edges else 0
    return replace(settling, loop=replace(settling.loop, delay=delay), gradient_from=gradient_from)


def _sum_of_all(ops: Ops, results: Signals, drawn: Signals) -> Signal:
    return sum(ops.total(result) for result in results.values())


def _gap_charge(study: Study, loop: ClosedLoop, price: float) -> dict[str, Metric]:
    if (gaps := loop.plant.outputs.get("eta")) is None:
        return {}
    safe = np.minimum(study.training.safe_gap, gaps.default)
    least = safe + _GAP_MARGIN * (gaps.default - safe)

    def shortfall(ops: Ops, signals: Signals) -> Signal:
        return _GAP_WEIGHT * price * ops.unary("relu", least - signals["eta"])

    return {"gaps": Running(gaps.size, shortfall)}
