"""What the theorems assume of the plant and the study."""

import numpy as np

from neuralpi.analysis.existence import find_obstacle, scenarios_tried
from neuralpi.analysis.guarantee import Guarantee, checked, unknown
from neuralpi.analysis.passivity import HIGHEST_RADIANS, LinearPlant
from neuralpi.analysis.responses import Response
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.study.controller import Controller
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.offers import Balance, Lines, Storage
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import under
from neuralpi.tracing.ops import NUMPY

PASSIVE = "Nodes are strictly passive"
CONNECTED = "Graphs are connected"
EDGES = "Edges are increasing"
EQUILIBRIUM = "An equilibrium exists within the limits"
MOST_NODES = 500
TOO_LARGE = f"It is found up to {MOST_NODES} nodes."


def passivity(plant: PlantModel, linear: list[LinearPlant]) -> Guarantee:
    inputs = plant.completed(NUMPY, {})
    if isinstance(plant, Storage):
        if np.any(inputs.get("actuator_lag", 0)):
            return checked(PASSIVE, False, "A node behind an actuator lag is not passive.")
        if (damping := plant.damping(inputs)) is not None:
            least, node = damping.min(), damping.argmin() + 1
            return checked(PASSIVE, least > 0, f"The least damping is {least:.4g}, at node {node}.")
    if plant.nodes > MOST_NODES:
        return unknown(TOO_LARGE, PASSIVE)[0]
    if any(one.is_unstable for one in linear):
        return checked(PASSIVE, False, "The linearised plant is unstable by itself.")
    least, frequency = min(one.least_damping for one in linear)
    detail = (
        f"The least damping of the linearised plant is {least:.4g}, at {frequency:.3g} rad/s; it "
        f"was sought up to {HIGHEST_RADIANS / plant.sample_time:.3g} rad/s."
    )
    return checked(PASSIVE, least > 0, detail, least_damping=least, frequency=frequency)


def connection(plant: PlantModel, config: Controller, linear: list[LinearPlant]) -> Guarantee:
    links = config.communication if config.design == 2 else None
    again = f", and again by {len(links)} links" if links else ""
    if isinstance(plant, Balance) and plant.graph:
        if not isinstance(plant, Lines) and config.edge_feedback == "none":
            return checked(CONNECTED, False, "With no edge feedback, nothing joins the vehicles.")
        joined = f"All nodes are joined by {plant.graph.edges} edges{again}"
        return checked(CONNECTED, True, f"{joined}; a study in pieces is refused.")
    if plant.nodes > MOST_NODES:
        return unknown(TOO_LARGE, CONNECTED)[0]
    if (pieces := max(one.pieces for one in linear)) == 1:
        joined = f"The linearised plant couples all nodes{again}."
        return checked(CONNECTED, True, joined if plant.nodes > 1 else "There is one node.")
    outcome = "the links cannot share effort" if links else "each is a network of its own"
    return checked(CONNECTED, not links, f"The plant falls into {pieces} pieces, so {outcome}.")


def edges(plant: PlantModel, passive: Guarantee, runs: list[Response]) -> list[Guarantee]:
    """Gaps have no force of their own, and the slopes of ψ are checked with those of p and r."""
    if isinstance(plant, Lines):
        start = plant.initial_state(NUMPY, plant.completed(NUMPY, {}))
        states = [start, *(under("plant", run.states) for run in runs)]
        widest = np.degrees(np.max([np.abs(plant.angles(x)).max(initial=0) for x in states]))
        where = f"at rest and in {len(runs)} scenarios" if runs else "at rest"
        detail = f"The widest angle across a line {where} is {widest:.1f}°; the sine rises to 90°."
        return [checked(EDGES, widest < 90, detail)]
    if isinstance(plant, Balance):
        return []
    if passive.status == "holds":
        return [checked(EDGES, True, "The plant is passive as a whole, with its couplings.")]
    return unknown("The model does not tell its edges from its nodes.", EDGES)


def existence(scenarios: ScenarioModel, law: ControlLaw, runs: list[Response]) -> Guarantee:
    """From the plant's balance if it offers one, and else from the operating points of `runs`."""
    study, plant = scenarios.study, scenarios.plant
    if study.controller.kind == "none" and (isinstance(plant, Lines) or not plant.graph):
        return unknown("There is no controller.", EQUILIBRIUM)[0]
    if obstacle := find_obstacle(scenarios, law):
        return checked(EQUILIBRIUM, False, obstacle)
    if isinstance(plant, Balance) and law.integrates:
        detail = (
            "The limits cover the greatest total need, and the edges can carry the flows of the "
            f"first {scenarios_tried(study)} scenarios."
        )
        return checked(EQUILIBRIUM, True, detail)
    if not runs:
        return unknown("It needs increasing p and r.", EQUILIBRIUM)[0]
    errors = []
    for number, point in enumerate((run.point for run in runs), 1):
        if point is None:
            return checked(EQUILIBRIUM, False, f"None was found for scenario {number}.")
        errors.append(float(np.abs(point.inputs["y_ref"] - point.outputs["y"]).max()))
        if law.integrates and not point.at_setpoint:
            cause = "an action is at its limit" if point.saturated else "the links pull it away"
            detail = f"Scenario {number} rests {errors[-1]:.3g} off the set point, as {cause}."
            return checked(EQUILIBRIUM, False, detail)
    where = "at the set point" if law.integrates else f"within {max(errors):.3g} of the set point"
    return checked(EQUILIBRIUM, True, f"Each of {len(runs)} scenarios has one, {where}.")
