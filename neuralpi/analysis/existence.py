"""Whether a study has an equilibrium within its limits, whatever weights training finds."""

import logging

import numpy as np
from scipy.optimize import newton

from neuralpi.analysis.responses import of_scenario, playable
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.study.controller import Controller
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.dispatch import action_range, optimal_dispatch
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.offers import Balance, Lines
from neuralpi.systems.plants import native_model
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY, Signals

_SCENARIOS_TRIED = 16
_NOTHING = 1e-9


def check_equilibrium(study: Study) -> None:
    """Refuse to train towards a state that cannot exist. A fixed controller gets a warning."""
    if (plant := native_model(study, study.conditions.model)) is None:
        return
    if obstacle := find_obstacle(playable(study, plant), untrained_law(study, plant.nodes)):
        if study.controller.needs_training:
            raise InputError(obstacle)
        logging.getLogger(__name__).warning(obstacle)


def scenarios_tried(study: Study) -> int:
    return max(_SCENARIOS_TRIED, len(study.cases))


def find_obstacle(scenarios: ScenarioModel, law: ControlLaw) -> str | None:
    """Why there is no equilibrium, as one line with the key to change. The weights do not count."""
    study, plant = scenarios.study, scenarios.plant
    if not isinstance(plant, Balance):
        return None
    count, (lower, upper) = scenarios_tried(study), action_range(law)
    drawn = scenarios.of_validation(range(1, count + 1))
    values = scenarios.at(drawn, first_sample_at(study.validation.duration, law.sample_time) - 1)
    if study.controller.kind == "none":
        if isinstance(plant, Lines):
            return None
        return _edge_obstacle(study.controller, _gap_forces(-_need_alone(plant, values)))
    y_ref, lanes = values["y_ref"], np.zeros((count, plant.nodes))
    need = plant.need(y_ref, values) + lanes
    if not law.integrates and (plant.need(y_ref + 1, values) > need).any():
        return None  # the outputs give way until the need is met, by as much as the weights say
    if law.integrates and np.ptp(y_ref + lanes, axis=1).any():
        return (
            "controller.setpoint: no equilibrium exists: the edges let the nodes rest only at one "
            "common output, and their set points differ. Give all nodes the same."
        )
    if obstacle := _limit_obstacle(_totals(scenarios, law, need), lower.sum(), upper.sum()):
        return obstacle
    if not law.integrates:
        return None
    # Optimal dispatch is the equilibrium of design 2, and one of those of design 1.
    weight = per_node(study.cost.weight, plant.nodes, "cost.weight")
    surplus = optimal_dispatch(need.sum(axis=1), weight, study.cost.power, lower, upper) - need
    if isinstance(plant, Lines):
        if all(plant.can_carry(surplus[k], of_scenario(values, k)) for k in range(count)):
            return None
        return (
            "plant.lines: no equilibrium exists with every angle within ±90°: the lines cannot "
            "carry the flows. Check b and plant.angle, or lower scenarios.load_step."
        )
    if law.acts is not None:
        return _idle_obstacle(np.abs(need).max(axis=0) * (law.acts == 0))
    is_free = study.controller.design == 1
    forces = _least_gap_force(need, lower, upper) if is_free else _gap_forces(surplus)
    return _edge_obstacle(study.controller, forces)


def _need_alone(plant: Balance, values: Signals) -> Array:
    """With no external control, at the output on which the nodes agree."""
    inputs = of_scenario(values, 0)
    inputs["d"] = 0 * inputs["d"]
    return plant.need(newton(lambda y: plant.need(y, inputs).sum(), 1.0, disp=False), inputs)


def _totals(scenarios: ScenarioModel, law: ControlLaw, need: Array) -> Array:
    """The total need of the scenarios drawn, and of the largest load steps that can be."""
    study, plant = scenarios.study, scenarios.plant
    if study.cases or not isinstance(plant, Balance):
        return need.sum(axis=1)
    steps = np.sort(per_node(study.scenarios.load_step, plant.nodes, "scenarios.load_step"))
    largest = steps[-study.scenarios.load_nodes[1] :].sum()
    at_rest = plant.need(law.setpoint, plant.completed(NUMPY, {})).sum()
    return np.r_[need.sum(axis=1), at_rest - largest, at_rest + largest]


def _limit_obstacle(totals: Array, lower: float, upper: float) -> str | None:
    over, under = totals.max() - upper, lower - totals.min()
    if max(over, under) <= _NOTHING * np.abs(totals).max():
        return None
    total, limit = (totals.max(), upper) if over >= under else (totals.min(), lower)
    limits, remedy = f"{'upper' if over >= under else 'lower'} limits", "Widen"
    if lower == -upper:
        total, limit, limits, remedy = abs(total), upper, "limits", "Raise"
    return (
        f"controller.limit: no equilibrium exists: a scenario can need a total action of "
        f"{total:.3g}, and the {limits} sum to {limit:.3g}. "
        f"{remedy} the limits, or lower scenarios.load_step."
    )


def _idle_obstacle(unmet: Array) -> str | None:
    """Gaps pass nothing on by themselves, so a node that does not act gets no help."""
    if unmet.max() < _NOTHING:
        return None
    return (
        f"controller.sensor_nodes: no equilibrium exists: node {unmet.argmax() + 1} does not act, "
        f"and needs an action of {unmet.max():.3g} to keep its gaps. Let it act, or make its own "
        "speed the set point."
    )


def _gap_forces(surplus: Array) -> Array:
    """The edge feedback with which a line of nodes passes on `surplus`."""
    return np.cumsum(surplus, axis=-1)[..., :-1]


def _least_gap_force(need: Array, lower: Array, upper: Array) -> Array:
    """The edge feedback that cannot be avoided when actions are free within their limits.

    What a stretch of nodes cannot cover itself must pass through the edges at its ends: two
    inside the line, one at its front or back.
    """
    least = np.zeros(len(need))
    for shortfall in (need - upper, lower - need):
        ample = -shortfall.clip(min=0).sum(axis=1, keepdims=True)  # stands for no limit
        so_far = np.pad(np.cumsum(np.maximum(shortfall, ample), axis=1), ((0, 0), (1, 0)))
        inside = (so_far - np.minimum.accumulate(so_far, axis=1)).max(axis=1) / 2
        ends = np.maximum(so_far.max(axis=1), so_far[:, -1] - so_far.min(axis=1))
        least = np.maximum.reduce([least, inside, ends])
    return least


def _edge_obstacle(config: Controller, forces: Array) -> str | None:
    needed = np.abs(forces).max()
    cause = f"no equilibrium exists: it needs an edge action of {needed:.3g}"
    if needed < _NOTHING:
        return None
    if config.edge_feedback == "none":
        return f'controller.edge_feedback: {cause}, and there is none. Set it to "learned".'
    if config.edge_feedback == "tanh" and needed >= 1:
        return f'controller.edge_feedback: {cause}, and tanh stays below 1. Use "learned".'
    if config.edge_limit is not None and needed > config.edge_limit:
        return f"controller.edge_limit: {cause}, past the limit of {config.edge_limit:g}. Raise it."
    return None
