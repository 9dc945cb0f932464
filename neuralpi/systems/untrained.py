"""A study's control law, as far as the study fixes it."""

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.study.consistency import size_faults
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.dispatch import cost_scale
from neuralpi.systems.functions import Curve, FixedFunction
from neuralpi.systems.law import Consensus, ControlLaw, EdgeFeedback
from neuralpi.systems.plants import gaps_of
from neuralpi.systems.terms import limits_of, terms_of


def untrained_law(study: Study, nodes: int) -> ControlLaw:
    """The law as far as the study fixes it. What training must supply is zero."""
    if faults := [f"{key}: {text}" for key, text in size_faults(study, nodes)]:
        raise InputError("\n".join(faults))
    config = study.controller
    setpoint, start = config.setpoint, config.initial_action
    return ControlLaw(
        nodes,
        config.sample_time,
        per_node(setpoint, nodes, "controller.setpoint")
        if isinstance(setpoint, list)
        else setpoint,
        p=Curve.linear(per_node(config.kp or 0.0, nodes, "controller.kp")),
        r=Curve.linear(per_node(config.ki or 0.0, nodes, "controller.ki")),
        consensus=_consensus(study, nodes),
        edge_feedback=_edge_feedback(study, nodes),
        initial_action=None if start is None else per_node(start, nodes, "initial_action"),
        **limits_of(study, nodes),
        **terms_of(study, nodes),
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
    if kind == "none" or not (gaps := gaps_of(study)):
        return None
    psi = Curve.linear(np.zeros(gaps.size)) if kind == "learned" else FixedFunction(kind)
    graph = Graph(nodes, *gaps.nodes.T.copy())
    return EdgeFeedback(graph, gaps.default, psi, study.controller.edge_limit)
