"""How large the signals grow under a law, which is where knots and tolerances belong."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.systems.loop import ClosedLoop
from neuralpi.tracing.ops import Ops, Signal, Signals
from neuralpi.training.measures import Running
from neuralpi.training.program import Objective


@dataclass(frozen=True, eq=False)
class Spans:
    """The largest size of the input of p, r and ψ, at each node or gap."""

    p: Array
    r: Array
    psi: Array
    level: float = 0.0
    """The root mean square of the common k r at the end of the horizon."""
    action: float = 0.0
    """The largest size of an action, at a usual node."""

    @classmethod
    def of(cls, results: dict[str, Array]) -> "Spans":
        """From the results of `spans_objective`."""
        # So few scenarios leave some nodes undisturbed.
        largest = (results.get(name, results["r"][:, 1:]).max(axis=0) for name in ("p", "r", "psi"))
        p, r, psi = (np.maximum(x, x.sum() / max(len(x), 1)) for x in largest)
        level = np.sqrt(np.mean(results.get("level", 0.0) ** 2))
        return cls(p, r, psi, float(level), float(np.median(results["u"].max(axis=0))))


def spans_objective(loop: ClosedLoop, steps: int) -> Objective:
    law, nodes = loop.controller, loop.plant.nodes

    def largest(size: int, name: str, centre: Any = 0.0) -> Running:
        return Running(size, lambda ops, x: ops.unary("abs", x[name] - centre), "greatest")

    metrics = {"p": largest(nodes, "e"), "r": largest(nodes, "s"), "u": largest(nodes, "u")}
    if edges := law.edge_feedback:
        metrics["psi"] = largest(edges.graph.edges, "eta", edges.rest)
    if consensus := law.consensus:
        metrics["level"] = Running(1, lambda ops, x: ops.mean(consensus.scale * x["r"]), "last")

    def no_loss(ops: Ops, results: Signals, drawn: Signals) -> Signal:
        return 0.0

    return Objective(replace(loop, metrics=metrics), steps, no_loss)
