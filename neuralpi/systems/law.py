"""The control law: the one step that is trained, exported and validated."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.study.consistency import size_faults
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.dispatch import cost_scale
from neuralpi.systems.functions import Curve, FixedFunction, Function
from neuralpi.tracing.ops import Ops, Signal


@dataclass(frozen=True, eq=False)
class Consensus:
    """Design 2: neighbours exchange messages until their marginal costs agree."""

    links: Graph
    gain: Any
    """Above zero, one for each link."""
    scale: Any
    """k, one for each node: marginal costs are equal where k r is."""
    power: int
    """The cost's power to exchange marginal costs; 0 to exchange k r itself."""
    phi: Function

    def message(self, r: Signal) -> Signal:
        scaled = message = self.scale * r
        for _ in range(self.power - 2):
            message = message * scaled
        return message * float(self.power) if self.power else message

    def pull(self, ops: Ops, disagreement: Signal) -> Signal:
        """What each link, given its head's message minus its tail's, takes from the integrators."""
        return self.scale * ops.outflow(self.links, self.gain * self.phi(ops, disagreement))


@dataclass(frozen=True, eq=False)
class EdgeFeedback:
    """A platoon's response to its gaps."""

    graph: Graph
    rest: float
    psi: Function
    limit: float | None

    def force(self, ops: Ops, eta: Signal) -> Signal:
        force = self.psi(ops, eta - self.rest)
        return force if self.limit is None else ops.clip(force, self.limit)


class Step(NamedTuple):
    u: Signal
    w: Signal
    s_next: Signal


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """Everything that a controller computes. Arrays are NumPy's, or tensors while training."""

    nodes: int
    sample_time: float
    setpoint: float
    p: Function
    r: Function
    limit: Any | None = None
    consensus: Consensus | None = None
    edge_feedback: EdgeFeedback | None = None

    def step(
        self,
        ops: Ops,
        y: Signal,
        y_ref: Signal,
        s: Signal,
        eta: Signal | None = None,
        disagreement: Signal | None = None,
    ) -> Step:
        """One sample. `disagreement`, per link, replaces that of this law's own messages."""
        error = y_ref - y
        integral = self.r(ops, s)
        w = wanted = self.p(ops, error) + integral
        rate = error
        if self.limit is not None:
            w = ops.clip(wanted, self.limit)
            # No wind-up: an error that would push further past the limit is not integrated.
            rate = ops.zero_where_positive((wanted - w) * error, error)
        if consensus := self.consensus:
            if disagreement is None:
                disagreement = ops.differences(consensus.links, consensus.message(integral))
            rate = rate - consensus.pull(ops, disagreement)
        u = w
        if edges := self.edge_feedback:
            u = w - ops.outflow(edges.graph, edges.force(ops, eta))
        return Step(u, w, s + self.sample_time * rate)


def untrained_law(study: Study, nodes: int) -> ControlLaw:
    """The law as far as the study fixes it. What training must supply is zero."""
    if faults := [f"{key}: {text}" for key, text in size_faults(study, nodes)]:
        raise InputError("\n".join(faults))
    config = study.controller
    return ControlLaw(
        nodes,
        config.sample_time,
        config.setpoint,
        p=Curve.linear(per_node(config.kp or 0.0, nodes, "controller.kp")),
        r=Curve.linear(per_node(config.ki or 0.0, nodes, "controller.ki")),
        limit=None if config.limit is None else per_node(config.limit, nodes, "controller.limit"),
        consensus=_consensus(study, nodes),
        edge_feedback=_edge_feedback(study, nodes),
    )


def _consensus(study: Study, nodes: int) -> Consensus | None:
    config, cost = study.controller, study.cost
    if config.design == 1 or config.kind == "none" or not config.communication:
        return None
    links = Graph.from_pairs(nodes, config.communication)
    return Consensus(
        links,
        gain=np.full(links.edges, config.consensus_gain),
        scale=cost_scale(per_node(cost.weight, nodes, "cost.weight"), cost.power),
        power=cost.power if config.message == "marginal_cost" else 0,
        phi=FixedFunction(config.phi),
    )


def _edge_feedback(study: Study, nodes: int) -> EdgeFeedback | None:
    kind = study.controller.edge_feedback
    if kind == "none" or not isinstance(study.plant, PlatoonPlant):
        return None
    psi = Curve.linear(np.zeros(nodes - 1)) if kind == "learned" else FixedFunction(kind)
    return EdgeFeedback(Graph.line(nodes), study.plant.gap, psi, study.controller.edge_limit)
