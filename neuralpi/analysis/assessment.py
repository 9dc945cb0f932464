"""Every guarantee for a study and its controller: holding, failing or not checkable."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from neuralpi.analysis import assumptions, conclusions
from neuralpi.analysis.assumptions import CONNECTED, EDGES, EQUILIBRIUM, MOST_NODES, PASSIVE
from neuralpi.analysis.conclusions import LYAPUNOV, MARGINS, RADIUS
from neuralpi.analysis.guarantee import Guarantee, unknown
from neuralpi.analysis.operating_points import working_point
from neuralpi.analysis.passivity import LinearPlant
from neuralpi.analysis.responses import Response, playable, responses
from neuralpi.analysis.slopes import is_increasing, slope_guarantees
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.offers import Storage
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants.traced import TracedPlant
from neuralpi.systems.untrained import untrained_law

_OF_THE_LOOP = LYAPUNOV, RADIUS, *MARGINS
_MOST_RUNS, _NODES_IN_ALL_RUNS = 8, 200
_WITHOUT_EVENTS = "Events and cases are left out, as they act on what the model does not have."


def assess(
    study: Study, law: ControlLaw | None, plant: PlantModel | None, delay: int = 0
) -> list[Guarantee]:
    """`law` and `plant` are None where they are unknown. Measurements are `delay` samples late."""
    of_law, reason = (
        [_cost_form(study), *_slopes(study, law)],
        "The plant's equations are not known.",
    )
    if plant and (not law or law.nodes == plant.nodes):
        try:
            # An unstable loop is a finding, not a fault. On a busy machine, BLAS threads wait for
            # each other far longer than they compute.
            with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
                scenarios = playable(study, plant)
                found = _on_the_model(scenarios, law, delay, of_law)
        except (InputError, np.linalg.LinAlgError) as error:
            reason = f"The plant's model cannot run these scenarios: {error}"
        else:
            notes = [plant.note] if isinstance(plant, TracedPlant) and plant.note else []
            notes += [] if scenarios.study is study else [_WITHOUT_EVENTS]
            return [_noted(one, notes) for one in found]
    return of_law + unknown(reason, PASSIVE, CONNECTED, EDGES, EQUILIBRIUM, *_OF_THE_LOOP)


def _on_the_model(
    scenarios: ScenarioModel, law: ControlLaw | None, delay: int, of_law: list[Guarantee]
) -> list[Guarantee]:
    study, plant, runs = scenarios.study, scenarios.plant, []
    loop = ClosedLoop(plant, law or untrained_law(study, plant.nodes), scenarios.events, {}, delay)
    if law and is_increasing(law):
        count = max(min(_MOST_RUNS, _NODES_IN_ALL_RUNS // law.nodes), len(study.cases), 1)
        samples = first_sample_at(study.validation.duration, law.sample_time)
        runs = responses(loop, scenarios, count, samples)
    near = {r.point: LinearPlant(plant, r.point.state, r.point.inputs) for r in runs if r.point}
    linear = list(near.values())
    if not (linear or plant.nodes > MOST_NODES):
        linear = [LinearPlant(plant, *working_point(plant, loop.controller.setpoint))]
    passive = assumptions.passivity(plant, linear)
    found = [
        passive,
        assumptions.connection(plant, study.controller, linear),
        *assumptions.edges(plant, passive, runs),
        *of_law,
        assumptions.existence(scenarios, loop.controller, runs),
    ]
    if not runs:
        return found + unknown("It needs increasing p and r.", *_OF_THE_LOOP)
    each = [near[run.point] for run in runs if run.point]
    return [*found, _descent(loop, runs, each), *conclusions.stability(loop, runs)]


def _noted(found: Guarantee, notes: list[str]) -> Guarantee:
    takes_notes = found.name in (EQUILIBRIUM, RADIUS)
    return replace(found, detail=" ".join([found.detail, *notes])) if takes_notes else found


def _cost_form(study: Study) -> Guarantee:
    detail = f"Each is c w^{study.cost.power} with c above zero; a study can hold no other."
    if study.controller.design == 1:
        detail += " Design 1 does not use this, and does not promise optimal dispatch."
    return Guarantee("Costs have the scaled form", "holds", detail)


def _slopes(study: Study, law: ControlLaw | None) -> list[Guarantee]:
    if law is None:
        return unknown("The controller's weights cannot be read.", "Functions are increasing")
    # With no external control, p and r are zero by design.
    zero = ("p", "r") if study.controller.kind == "none" else ()
    return [found for symbol, found in slope_guarantees(law).items() if symbol not in zero]


def _descent(loop: ClosedLoop, runs: list[Response], linear: list[LinearPlant]) -> Guarantee:
    plant, law = loop.plant, loop.controller
    if isinstance(plant, Storage):
        return conclusions.descent(law, runs, [plant.storage] * len(linear))
    if plant.nodes <= MOST_NODES and all(one.has_storage for one in linear):
        return conclusions.descent(law, runs, [one.storage for one in linear])
    return unknown("It needs the storage function of a strictly passive plant.", LYAPUNOV)[0]
