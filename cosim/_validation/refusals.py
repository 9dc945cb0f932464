"""What a study asks of a validation is done or refused: nothing may come too late to be tested."""

from collections.abc import Iterator

import numpy as np

from cosim._loop.job import DEFAULT_SCENARIOS
from cosim._plant import PlantInfo
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import is_too_late
from neuralpi.study.consistency import Fault, size_faults
from neuralpi.study.schema import Study, fmu_plant
from neuralpi.study.simulators import AndesPlant


def refuse_untestable(study: Study, plant: PlantInfo) -> None:
    """These are no faults of the study as such: a stored run that has them still opens."""
    faults = list(size_faults(study, plant.nodes)) or [
        *_late_stresses(study),
        *_misfits(study, plant),
    ]
    if faults:
        raise InputError("\n".join(f"{key}: {text}" for key, text in faults))


def _late_stresses(study: Study) -> Iterator[Fault]:
    stress, config = study.validation.stress, study.validation.plant or study.plant
    mapped = fmu_plant(study)
    has_loads = np.any(study.scenarios.load_step) and not (mapped and mapped[1].loads == [])
    trips = stress.line_outages or (isinstance(config, AndesPlant) and config.trip)
    fault = "validation.stress.fault_time", stress.fault_time
    for is_asked, (key, time), outcome in (
        (has_loads, ("scenarios.load_time", study.scenarios.load_time), "no load would step"),
        (trips, fault, "nothing would trip"),
        (stress.failed_actuators, fault, "no actuator would fail"),
        (stress.lost_links, fault, "no link would be lost"),
    ):
        if is_asked and is_too_late(study, time):
            yield (
                key,
                f"at {time:g} s the scenario of {study.validation.duration:g} s is over, so "
                f"{outcome}. Give an earlier time, or lengthen validation.duration.",
            )


def _misfits(study: Study, plant: PlantInfo) -> Iterator[Fault]:
    validation, config = study.validation, study.validation.plant or study.plant
    needs_gaps = {
        "controller.edge_feedback": study.controller.edge_feedback != "none",
        "cost.objective": study.cost.objective == "agreement",
        "validation.min_gap": validation.min_gap is not None,
    }
    for key in needs_gaps:
        if needs_gaps[key] and not plant.edges:
            yield key, "the plant offers no gaps. Name them as `gaps`, or drop the key."
    if plant.runs_once and len(study.cases) > 1:
        yield "cases", "this plant can be run only once. Keep one case."
    if validation.scenarios and (missed := study.cases[validation.scenarios :]):
        yield (
            "validation.scenarios",
            f"is {validation.scenarios}, so the case '{missed[0].name}' would never run. "
            f"Set it to {len(study.cases)} or more, or leave it out.",
        )
    scenarios = validation.scenarios or DEFAULT_SCENARIOS
    if isinstance(config, AndesPlant) and len(config.trip) > scenarios:
        yield (
            "validation.scenarios",
            f"is {scenarios}, and each scenario trips one bus, so bus {config.trip[scenarios]} "
            f"would never trip. Set it to {len(config.trip)} or more.",
        )
    seeks_agreement = study.cost.objective == "agreement" or study.controller.kind == "none"
    if seeks_agreement and validation.sets("max_cost_excess"):
        yield (
            "validation.max_cost_excess",
            "has no meaning where outputs need only agree, as nothing is dispatched. Remove it.",
        )
    if plant.runs_once and validation.max_delay_chatter is not None and not validation.stress.delay:
        yield (
            "validation.max_delay_chatter",
            "takes a second run, and this plant can be run only once. Remove the key, or set "
            "validation.stress.delay to 1.",
        )
