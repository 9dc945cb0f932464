"""What a study asks of a validation is done or refused: nothing may come too late to be tested."""

from collections.abc import Iterator

import numpy as np

from cosim._campaign.criterion import scenarios_to_show
from cosim._loop.job import DEFAULT_SCENARIOS, Job
from cosim._loop.required import Entries
from cosim._plant import PlantInfo
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import is_too_late
from neuralpi.scenarios.requirements import demands
from neuralpi.study.consistency import Fault, size_faults
from neuralpi.study.schema import Study, fmu_plant
from neuralpi.study.simulators import AndesPlant


def refuse_untestable(study: Study, plant: PlantInfo) -> None:
    """These are no faults of the study as such: a stored run that has them still opens."""
    faults = list(size_faults(study, plant.nodes)) or [
        *_late_stresses(study),
        *_late_series(study, plant),
        *_misfits(study, plant),
        *_unmeasurable(study, plant),
    ]
    if faults:
        raise InputError("\n".join(f"{key}: {text}" for key, text in faults))


def _late_stresses(study: Study) -> Iterator[Fault]:
    stress, config = study.validation.stress, study.validation.plant or study.plant
    mapped = fmu_plant(study)
    has_loads = np.any(study.scenarios.load_step) and not (mapped and mapped[1].loads == [])
    asked: list[tuple[object, str, float, str]] = [
        (has_loads, "scenarios.load_time", study.scenarios.load_time, "no load would step")
    ]
    trips_bus = isinstance(config, AndesPlant) and config.trip
    for table, faults in (("conditions", study.conditions), ("validation.stress", stress)):
        when = f"{table}.fault_time", faults.fault_time
        asked += [
            (faults.line_outages or (faults is stress and trips_bus), *when, "nothing would trip"),
            (faults.failed_actuators, *when, "no actuator would fail"),
            (faults.lost_links, *when, "no link would be lost"),
        ]
    for is_asked, key, time, outcome in asked:
        if is_asked and is_too_late(study, time):
            yield (
                key,
                f"at {time:g} s the scenario of {study.validation.duration:g} s is over, so "
                f"{outcome}. Give an earlier time, or lengthen validation.duration.",
            )


def _late_series(study: Study, plant: PlantInfo) -> Iterator[Fault]:
    for change in plant.plan.changes if plant.plan else ():
        if (series := change.series) and is_too_late(study, series.first_change):
            yield (
                change.key,
                f"{series.file} first changes at {series.first_change:g} s, when the scenario of "
                f"{study.validation.duration:g} s is over. Give its times in seconds, or lengthen "
                "validation.duration.",
            )


def _unmeasurable(study: Study, plant: PlantInfo) -> Iterator[Fault]:
    assert plant.plan
    for demand in demands(study, plant.plan):
        yield from ((demand.key, text) for text in demand.faults())
        entries, signal = Entries.required_by(demand, plant), demand.config.signal
        if not entries.columns:
            yield demand.key, "the plant offers no gaps. Name them as `gaps`, or use its variables."
        elif len(units := sorted(set(entries.units) - {""})) > 1:
            yield (
                demand.key,
                f"'{signal}' matches variables in {' and '.join(units)}, and a limit has one unit. "
                "Give a requirement for each.",
            )


def refuse_unprovable_shares(job: Job) -> None:
    cases = job.plan.cases_of(range(1, job.distinct_scenarios + 1))
    for demand in demands(job.study, job.plan):
        share, count = demand.config.share or 1, int(demand.cases[cases].sum())
        if share < 1 and (needed := scenarios_to_show(share)) > count:
            remedy = "Raise validation.scenarios" if job.varies else "Draw something at random"
            raise InputError(
                f"{demand.key}: a share of {share:g} takes {needed:,} different scenarios to show, "
                f"even if all meet it, and it has {count:,}. {remedy}, or lower the share."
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
    is_late = validation.stress.delay or study.conditions.delay[0]
    if plant.runs_once and validation.max_delay_chatter is not None and not is_late:
        yield (
            "validation.max_delay_chatter",
            "takes a second run, and this plant can be run only once. Remove the key, or set "
            "validation.stress.delay to 1.",
        )
