"""From a study and what its plant offers to the plan of its scenarios."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.changes import Change
from neuralpi.scenarios.draws import is_too_late
from neuralpi.scenarios.places import Targets
from neuralpi.scenarios.plan import Plan
from neuralpi.scenarios.spellings import Spellings, links_of
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw
from neuralpi.study.schema import Study, per_node
from neuralpi.study.simulators import AndesPlant


def plan_of(
    study: Study,
    targets: Targets,
    *,
    stressed: bool,
    mapping: tuple[str, FmuPlant] | None = None,
    has: Callable[[str], bool] = lambda variable: True,
) -> Plan:
    """`stressed` adds what acts in validation alone.

    `mapping` is an FMU's key and table, whose disturbances act if the plant `has` their variable.
    """
    spell, stress = Spellings(study, targets), study.validation.stress
    table, config = mapping or ("", None)
    posed, cases = list(spell.scenarios(config)), len(study.cases)
    given = list(spell.parameters(config.parameters, f"{table}.parameters")) if config else []
    stated = [*spell.events(study.events, "events"), *spell.cases()]
    field = study.conditions
    faults = list(
        spell.spread(field.parameter_spread, "conditions.parameter_spread", "field_spread")
    )
    faults += spell.faults(field, "conditions", prefix="field_")
    if stressed:
        faults += spell.spread(stress.parameter_spread, "validation.stress.parameter_spread")
        faults += spell.faults(stress, "validation.stress")
        plant = study.validation.plant or study.plant
        if isinstance(plant, AndesPlant) and plant.trip:
            key = "validation.plant.trip" if study.validation.plant else "plant.trip"
            if cases:
                raise InputError(f"{key}: the study has cases. Give each trip as a case instead.")
            faults += spell.trips(plant.trip, stress.fault_time, key)
            cases = len(plant.trip)
    for index, disturbance in enumerate(config.disturbances if config else []):
        if has(disturbance.variable):
            faults += spell.disturbance(disturbance, index, table)
    # A spread varies the parameters that the study gives, and drawn outputs replace them.
    starts = _part([*given, *stated, *faults, *posed], timed=False)
    stated = sorted(
        _part(stated, timed=True), key=lambda one: (one.is_failure, sum(one.time_range))
    )
    changes = [*_part(posed, timed=True), *starts, *_part(faults, timed=True), *stated]
    _refuse_shared_names(changes)
    disturbances = [one for one in faults if one.kind == "disturbance"]
    if stressed and (late := list(_too_late(study, [*disturbances, *stated]))):
        raise InputError("\n".join(late))
    defaults = targets.defaults() | _loop_defaults(study, targets.nodes)
    return Plan(study.seed, study.controller.sample_time, changes, defaults, cases)


def _part(changes: Iterable[Change], *, timed: bool) -> list[Change]:
    return [one for one in changes if (one.time is not None) == timed]


def _loop_defaults(study: Study, nodes: int) -> dict[str, Array]:
    setpoint = study.controller.setpoint
    y_ref = per_node(setpoint, nodes if isinstance(setpoint, list) else 1, "controller.setpoint")
    return {"y_ref": y_ref, "available": np.ones(nodes), "link_up": np.ones(len(links_of(study)))}


def _refuse_shared_names(changes: list[Change]) -> None:
    keys: dict[str, str] = {}
    for one in changes:
        if keys.setdefault(one.name, one.key) != one.key:
            raise InputError(f"{one.key}: {keys[one.name]} is called '{one.name}' too. Rename one.")


def _too_late(study: Study, events: list[Change]) -> Iterator[str]:
    duration = study.validation.duration
    for event in events:
        earliest, latest = event.time_range
        latest = max(latest, event.series.times[0]) if event.series else latest
        # A draw may range up to the end, which it then never quite reaches.
        is_spread = isinstance(event.time, Draw) and event.time.uniform and earliest < latest
        if latest > duration if is_spread else is_too_late(study, latest):
            yield (
                f"{event.key} {'may begin' if isinstance(event.time, Draw) else 'begins'} at "
                f"{latest:g} s, when the scenario of {duration:g} s is over. Begin it earlier, "
                "counting seconds from 0, or lengthen validation.duration."
            )
