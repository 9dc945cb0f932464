"""The transient cost J, summed as the samples stream by."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from neuralpi.study.schema import Study, per_node
from neuralpi.tracing.ops import Ops, Signal

SAFE_GAP = 1.0
"""Metres; the agreement objective charges for gaps below it."""


class CostSoFar(NamedTuple):
    total: Signal
    """[batch]"""
    peak: Signal
    """[batch, nodes]: each output's largest deviation."""


@dataclass(frozen=True, eq=False)
class TransientCost:
    """Sample k = 1 … `steps` is charged for its outputs and for the action that led to them."""

    agreement: bool
    steps: int
    setpoint: float
    peak: float
    deviation: float
    power: int
    weight: Any

    @classmethod
    def of(cls, study: Study, nodes: int) -> "TransientCost":
        config = study.cost
        return cls(
            config.objective == "agreement",
            config.steps,
            study.controller.setpoint,
            config.peak,
            config.deviation,
            config.power,
            per_node(config.weight, nodes, "cost.weight"),
        )

    def start(self, y: Signal) -> CostSoFar:
        return CostSoFar(0 * y[..., 0], 0 * y)

    def counts_disagreement(self, sample: Any) -> Any:
        """The agreement objective looks at the last third of the horizon. Takes arrays too."""
        return 3 * sample >= 2 * self.steps

    def add(
        self, ops: Ops, so_far: CostSoFar, late: Any, y: Signal, w: Signal, eta: Signal
    ) -> CostSoFar:
        """Charge for a sample; `late` is `counts_disagreement` of it, as a bool or a 0/1 tensor."""
        if self.agreement:
            spread = ops.unary("abs", y - y.mean(-1)[..., None]).sum(-1)
            too_close = ops.unary("relu", SAFE_GAP - eta).sum(-1)
            return CostSoFar(so_far.total + late * spread + too_close, so_far.peak)
        error = ops.unary("abs", y - self.setpoint)
        charge = (self.deviation * error + self.weight * w**self.power).sum(-1)
        peak = so_far.peak + ops.unary("relu", error - so_far.peak)
        return CostSoFar(so_far.total + charge, peak)

    def finish(self, so_far: CostSoFar) -> Signal:
        return so_far.total + self.peak * so_far.peak.sum(-1)
