"""The transient cost J, as a metric of the closed loop."""

from dataclasses import dataclass
from functools import cached_property

from neuralpi.common.arrays import Array
from neuralpi.study.schema import per_node
from neuralpi.study.task import Cost
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals

SAFE_GAP = 1.0
"""Metres; the agreement objective charges for gaps below it."""


@dataclass(frozen=True, eq=False)
class TransientCost:
    """Sample k = 1 … `steps` is charged for its outputs and for the action that led to them."""

    agreement: bool
    steps: int
    peak: float
    deviation: float
    power: int
    weight: Array

    @classmethod
    def of(cls, config: Cost, nodes: int) -> "TransientCost":
        weight = per_node(config.weight, nodes, "cost.weight")
        agreement = config.objective == "agreement"
        return cls(agreement, config.steps, config.peak, config.deviation, config.power, weight)

    @cached_property
    def states(self) -> Ports:
        nodes = len(self.weight)
        total = {"total": Port.at_nodes(nodes, meaning="Cost so far")}
        if self.agreement:
            return total | {"gaps": Port(nodes - 1, meaning="Charge for short gaps so far")}
        return total | {"peak": Port.at_nodes(nodes, meaning="Largest deviation so far")}

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        if self.agreement:  # which looks at the last third of the horizon
            spread = ops.unary("abs", signals["y"] - ops.mean(signals["y"]))
            counted = ops.where_positive(3 * signals["sample"] - (2 * self.steps - 1), spread, 0.0)
            too_close = ops.unary("relu", SAFE_GAP - signals["eta"])
            return {"total": state["total"] + counted, "gaps": state["gaps"] + too_close}
        error = ops.unary("abs", signals["e"])
        charge = self.deviation * error + self.weight * signals["w"] ** self.power
        peak = ops.binary("maximum", error, state["peak"])
        return {"total": state["total"] + charge, "peak": peak}

    def result(self, ops: Ops, state: Signals) -> Signal:
        other = state["gaps"] if self.agreement else self.peak * state["peak"]
        return ops.total(state["total"]) + ops.total(other)
