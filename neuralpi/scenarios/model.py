"""A study's scenarios in the terms of `ClosedLoop`: what is drawn, and the events that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import random_stream, warm_up_samples
from neuralpi.scenarios.effects import LAST_SAMPLE
from neuralpi.scenarios.model_targets import ModelTargets
from neuralpi.scenarios.plan import Drawn, Plan
from neuralpi.scenarios.planning import plan_of
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import prefixed
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals

__all__ = ["Drawn", "ScenarioModel"]
_WARM_STATES_KEPT = 4096


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """With a warm-up, what is drawn includes each state X that the plant reaches, as `warm.X`."""

    study: Study
    plant: PlantModel
    _warm: dict[bytes, Signals] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def plan(self) -> Plan:
        targets, config = ModelTargets(self.plant), self.study.plant
        if not isinstance(config, FmuPlant):
            return plan_of(self.study, targets, stressed=False)
        # The FMU's table speaks of the FMU. A model of it takes part in what it has inputs for.
        drawn = {name: x for name, x in config.parameters.items() if isinstance(x, Draw)}
        keys: dict[str, Any] = {"parameters": {k: x for k, x in drawn.items() if targets.has(k)}}
        for key, port in (("loads", "d"), ("initial_outputs", "y_start")):
            keys |= {key: None} if port in self.plant.inputs else {}
        mapping = "plant", config.model_copy(update=keys)
        return plan_of(self.study, targets, stressed=False, mapping=mapping, has=targets.has)

    def draw(self, count: int, random: np.random.Generator) -> Drawn:
        drawn = self.plan.draw(count, random)
        return self._warmed(drawn | self.plant.draw(drawn, count, random), count)

    def of_validation(self, numbers: Sequence[int]) -> Drawn:
        """The scenarios that a validation runs, but for its stresses and its repeated draws."""
        drawn, count = self.plan.of_validation(numbers), len(numbers)
        own = self.plant.draw(drawn, count, random_stream(self.study.seed, "the model's own"))
        return self._warmed(drawn | own, count)

    def events(self, ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
        return self.plan.apply(ops, sample, drawn, values) | self.plant.varying(ops, sample, values)

    def at(self, drawn: Drawn, sample: float = LAST_SAMPLE / 2) -> Signals:
        """The values of `Events` at a sample, in NumPy. Left out, after the last event."""
        given = {name: drawn[name] for name in self.plan.defaults if name in drawn}
        inputs = {name: x for name, x in given.items() if name in self.plant.inputs}
        start = self.plan.defaults | self.plant.completed(NUMPY, inputs) | given
        return start | self.events(NUMPY, np.full(1, float(sample)), drawn, start)

    def last_change(self, drawn: Drawn, before: float = LAST_SAMPLE) -> Array:
        return self.plan.last_change(drawn, before)

    def _warmed(self, drawn: Drawn, count: int) -> Drawn:
        """No controller acts yet, so scenarios with the same inputs share one warm-up."""
        samples, plant = warm_up_samples(self.study), self.plant
        if not samples or getattr(plant, "starts_warm", False):
            return drawn
        given = {name: drawn[name] for name in plant.inputs if name in drawn}
        start, values = plant.completed(NUMPY, given), self.at(drawn, 0)
        action = per_node(
            self.study.controller.initial_action or 0.0, plant.nodes, "controller.initial_action"
        )
        values["u"] = values["u"] + action * values["available"]
        varying = [x for x in (*start.values(), *values.values()) if np.ndim(x) == 2]
        keys = [row.tobytes() for row in np.hstack([np.zeros((count, 0)), *varying])]
        if len(self._warm) > _WARM_STATES_KEPT:
            self._warm.clear()
        if new := {key: row for row, key in enumerate(keys) if key not in self._warm}:
            start, values = (_rows(each, list(new.values())) for each in (start, values))
            state = plant.initial_state(NUMPY, start)
            for _ in range(samples * plant.substeps):
                state = plant.advance(NUMPY, state, values)
            for row, key in enumerate(new):
                self._warm[key] = _rows(state, row)
        distinct = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        states, rows = [self._warm[key] for key in distinct], [distinct[key] for key in keys]
        warm = {
            name: np.array([state[name] + np.zeros(port.size) for state in states])[rows]
            for name, port in plant.states.items()
        }
        return drawn | prefixed("warm", warm)


def _rows(signals: Signals, rows: int | list[int]) -> Signals:
    return {name: x[rows] if np.ndim(x) == 2 else x for name, x in signals.items()}
