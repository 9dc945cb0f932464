"""A study's scenarios in the terms of `ClosedLoop`: what is drawn, and the events that follow."""

from dataclasses import dataclass

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import ScenarioBatch, draw, first_sample_at, validation_scenarios
from neuralpi.study.schema import Study
from neuralpi.systems.plant import PlantModel
from neuralpi.tracing.ops import Ops, Signal, Signals

Drawn = dict[str, Array]
"""[scenarios, width] each. Every draw of a study has the same names and widths."""


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    study: Study
    plant: PlantModel

    def draw(self, count: int, random: np.random.Generator) -> Drawn:
        return _drawn(draw(self.study, self.plant.nodes, count, random))

    def of_validation(self, numbers: list[int]) -> Drawn:
        """The very scenarios that a validation runs under these numbers."""
        return _drawn(validation_scenarios(self.study, self.plant.nodes, numbers))

    def events(self, ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
        config = self.study.scenarios
        if not np.any(config.load_step):
            return {}
        first = first_sample_at(config.load_time, self.plant.sample_time)
        return {"d": values["d"] + ops.where_positive(sample - (first - 1), drawn["load"], 0.0)}


def _drawn(batch: ScenarioBatch) -> Drawn:
    start = {} if batch.initial_output is None else {"y_start": batch.initial_output}
    return {"load": batch.load} | start
