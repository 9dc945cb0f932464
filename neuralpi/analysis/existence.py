"""Whether a study has an equilibrium within its limits, whatever weights training finds."""

import logging

import numpy as np

from neuralpi.analysis.equilibrium import gap_forces, line_angles
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.study.schema import Study, native_plant, per_node
from neuralpi.systems.dispatch import optimal_dispatch
from neuralpi.systems.network import Network

SCENARIOS_TRIED = 16


def check_equilibrium(study: Study) -> None:
    """Refuse to train towards a state that cannot exist. A fixed controller gets a warning."""
    if (plant := native_plant(study)) and (obstacle := find_obstacle(study, Network.of(plant))):
        if study.controller.needs_training:
            raise InputError(obstacle)
        logging.getLogger(__name__).warning(obstacle)


def find_obstacle(study: Study, network: Network) -> str | None:
    """Why there is no equilibrium, as one line with the key to change."""
    config, nodes = study.controller, network.graph.nodes
    if config.kind == "none":
        if network.coupling is not None:
            return None
        # With no external control the vehicles agree on their weighted mean speed.
        speed = np.average(network.rest_output, weights=network.damping)
        return _edge_obstacle(study, gap_forces(-network.need(float(speed), np.zeros(nodes))))
    limit = None if config.limit is None else per_node(config.limit, nodes, "controller.limit")
    if limit is not None and (total := _greatest_total_need(study, network)) > limit.sum():
        return (
            f"controller.limit: no equilibrium exists: a scenario can need a total action of "
            f"{total:.3g}, and the limits sum to {limit.sum():.3g}. "
            "Raise the limits, or lower scenarios.load_step."
        )
    loads = validation_scenarios(study, nodes, list(range(1, SCENARIOS_TRIED + 1))).load
    need = network.need(config.setpoint, np.unique(loads, axis=0))
    if network.coupling is None and config.design == 1:
        return _edge_obstacle(study, _least_gap_force(need, limit))
    # Optimal dispatch is the equilibrium of design 2, and one of those of design 1.
    weight = per_node(study.cost.weight, nodes, "cost.weight")
    surplus = optimal_dispatch(need.sum(axis=1), weight, study.cost.power, limit) - need
    if network.coupling is None:
        return _edge_obstacle(study, gap_forces(surplus))
    if any(line_angles(network, flows) is None for flows in surplus):
        return (
            "plant.lines: no equilibrium exists with every angle within ±90°: the lines cannot "
            "carry the flows. Check b and plant.angle, or lower scenarios.load_step."
        )
    return None


def _greatest_total_need(study: Study, network: Network) -> float:
    nodes = network.graph.nodes
    steps = np.sort(per_node(study.scenarios.load_step, nodes, "scenarios.load_step"))
    at_rest = network.need(study.controller.setpoint, np.zeros(nodes)).sum()
    return float(abs(at_rest) + steps[-study.scenarios.load_nodes[1] :].sum())


def _least_gap_force(need: Array, limit: Array | None) -> Array:
    """The edge feedback that cannot be avoided when actions are free within their limits.

    What a stretch of vehicles cannot cover itself must pass through the edges at its ends: two
    inside the platoon, one at its front or back.
    """
    least = np.zeros(len(need))
    if limit is None:
        return least
    for shortfall in (need - limit, -need - limit):
        so_far = np.pad(np.cumsum(shortfall, axis=1), ((0, 0), (1, 0)))
        inside = (so_far - np.minimum.accumulate(so_far, axis=1)).max(axis=1) / 2
        ends = np.maximum(so_far.max(axis=1), so_far[:, -1] - so_far.min(axis=1))
        least = np.maximum.reduce([least, inside, ends])
    return least


def _edge_obstacle(study: Study, forces: Array) -> str | None:
    config, needed = study.controller, np.abs(forces).max()
    cause = f"no equilibrium exists: it needs an edge action of {needed:.3g}"
    if needed < 1e-9:
        return None
    if config.edge_feedback == "none":
        return f'controller.edge_feedback: {cause}, and there is none. Set it to "learned".'
    if config.edge_feedback == "tanh" and needed >= 1:
        return f'controller.edge_feedback: {cause}, and tanh stays below 1. Use "learned".'
    if config.edge_limit is not None and needed > config.edge_limit:
        return f"controller.edge_limit: {cause}, past the limit of {config.edge_limit:g}. Raise it."
    return None
