"""All that a scenario does to a plant FMU, apart from the controller's actions."""

from collections.abc import Iterator, Sequence

import numpy as np

from cosim._events import Player
from cosim._fmu.starts import refuse_unknown
from cosim._fmu.targets import PORT, FmuTargets
from cosim._fmu.wiring import Wiring
from fmu_models.reading.names import Element, Names
from fmu_models.reading.settings import Presets
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.changes import Change
from neuralpi.scenarios.planning import plan_of
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study


class Stimuli:
    """Made and checked in the parent. A scenario depends on the seed and its own number alone."""

    def __init__(
        self, study: Study, key: str, config: FmuPlant, names: Names, wiring: Wiring, given: Presets
    ) -> None:
        self._study, self._wiring = study, wiring
        targets = FmuTargets(study, key, config, names, wiring, given)
        self.plan = plan_of(study, targets, stressed=True, mapping=(key, config))
        self.layout, self._elements = targets.layout, targets.elements
        self._of_plant = self.plan.of_plant()
        self._refuse_overridden()
        rows = self.base(range(1, max(self.plan.cases, 1) + 1))
        refuse_unknown(self.layout, rows.sum(axis=0), f"{key}.parameters")
        for spread in (one for one in self.plan.starts if one.operation == "scale"):
            if not rows[:, spread.places.entries].any():
                raise InputError(
                    f"{key}.spread: these parameters are all zero, so a spread changes nothing. "
                    f"Name others, or set {spread.key} to 0."
                )

    def player(self, numbers: Sequence[int]) -> Player:
        return Player(self._of_plant, numbers, self._wired)

    def base(self, numbers: Sequence[int]) -> Array:
        """[lanes, values]: what each variable is with no action and no event."""
        return self.player(numbers).start[PORT] + np.zeros((len(numbers), 1))

    def moved(self, events: Sequence[Change] | None = None) -> list[Element]:
        """The variables that these events change. Left out, that any does."""
        events = self._of_plant.events if events is None else events
        columns = dict.fromkeys(c for event in events for c in event.places.entries.tolist())
        return [self._elements[column] for column in columns]

    def moved_after_the_start(self) -> list[Element]:
        """An event at time 0 finds the plant initialised without it, as in training."""
        stated = [one for one in self._of_plant.events if one.kind != "disturbance"]
        return [one for one in self.moved(stated) if one.variable.causality != "input"]

    def notes(self) -> Iterator[str]:
        study, wiring = self._study, self._wiring
        if np.any(study.scenarios.load_step) and not wiring.loads:
            yield "The scenarios' load steps are not applied: the study maps no `loads`."
        if study.scenarios.initial_output and not wiring.initial_outputs:
            yield "The plant starts from its own state: the study maps no `initial_outputs`."
        if any(
            one.kind == "outage" and one.count and one.loops is None for one in self.plan.events
        ):
            yield "Any of the listed lines may trip: whether that islands a machine is not known."

    def _wired(self, start: dict[str, Array]) -> dict[str, Array]:
        """With no action and no load, those inputs are at their offsets."""
        rows, inputs, loads = start[PORT].copy(), self._wiring.inputs, self._wiring.loads
        rows[..., self.layout.columns(inputs.elements)] = inputs.offset
        rows[..., self.layout.columns(loads.elements)] += loads.offset
        return start | {PORT: rows}

    def _refuse_overridden(self) -> None:
        """A value that the study gives by name must not be replaced in silence."""
        actions = self.layout.columns(self._wiring.inputs.elements).tolist()
        owners, starts = dict.fromkeys(actions, "the controller"), self._of_plant.starts
        for kind, owner in (("initial_output", "each scenario"), ("series", "a time series")):
            for start in (one for one in starts if one.kind == kind):
                owners |= dict.fromkeys(start.places.entries.tolist(), owner)
        for start in (one for one in starts if one.kind == "setting"):
            columns = start.places.entries.tolist()
            if all(column in owners for column in columns):
                raise InputError(
                    f"{start.key}: '{start.name.rpartition('parameter ')[2]}' is set by "
                    f"{owners[columns[0]]}. Remove it here; an `offset` on that signal gives it a "
                    "constant part."
                )
