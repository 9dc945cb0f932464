"""The FMU under experiment, in a worker."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim._fmu.lanes import Lanes
from cosim._fmu.ports import Layout, Reader, distinct
from cosim._fmu.source import FmuSource
from cosim._identification.derivatives import Derivatives
from cosim._identification.experiments import Experiments, Records, conduct, row
from cosim._loop.heartbeat import Heartbeat, Phase
from cosim._loop.job import Outcome, PlantTask
from cosim._plant import BatchLostError, PlantInfo
from fmu_models.reading.names import Element, Selection
from neuralpi.common.arrays import Array


@dataclass(eq=False)
class ExperimentSource:
    info: PlantInfo
    files: dict[str, Path]
    fmu: FmuSource
    moved: list[Element]
    read: Selection
    """The outputs, and then the watched variables."""
    warm_up: int
    derivatives: Derivatives | None

    def open(self, folder: Path) -> Any:
        return FmuUnderExperiment(self, folder)


@dataclass(frozen=True, eq=False)
class Recorded(Outcome):
    records: Records | None = None
    fatal: str = ""
    """Why there are none."""
    matrices: tuple[Array, Array, Array] | None = None


@dataclass(frozen=True)
class ExperimentTask(PlantTask):
    """Its `numbers` are those of its lanes in the whole batch."""

    experiments: Experiments | None = field(default=None, compare=False)
    cut_short_by: str = ""
    linearises: bool = False

    def perform(self, plant: Any, heartbeat: Heartbeat) -> Recorded:
        assert self.experiments
        plant.heartbeat = heartbeat
        try:
            records = conduct(plant, self.experiments)
        except BatchLostError as error:
            return Recorded(fatal=str(error))
        wanted = self.linearises and records.complete.all()
        return Recorded(records=records, matrices=plant.linearised() if wanted else None)


class FmuUnderExperiment:
    heartbeat: Heartbeat

    def __init__(self, source: ExperimentSource, folder: Path) -> None:
        self._source, self._wiring, stimuli = source, source.fmu.wiring, source.fmu.stimuli
        self._setup = replace(source.fmu.setup, read=Layout(source.read.elements))
        self._lanes = Lanes(self._setup, folder / next(iter(source.files)), folder)
        self._reader, self._clock = Reader(self._setup.read, source.read), self._setup.program.clock
        self._actions, self._moved, self._starts = map(
            stimuli.layout.columns,
            (self._wiring.inputs.elements, source.moved, self._wiring.initial_outputs.elements),
        )

    def start(self, experiments: Experiments) -> None:
        self.heartbeat.beat(Phase.STARTING)
        source, lanes, self._change = self._source, self._lanes, row(experiments.change, 0)
        # A number that is given twice would be drawn twice.
        numbers, lanes_of = np.unique(experiments.numbers, return_inverse=True)
        self._base = source.fmu.stimuli.base(numbers.tolist())[lanes_of]
        if len(self._starts):
            self._base[:, self._starts] = self._wiring.initial_outputs.convert(experiments.y_start)
        self._take(self._change)
        stop = self._clock.stop_time(source.warm_up + experiments.samples - 1)
        lanes.stop_at(max(stop, self._setup.program.stop_time))
        later = source.fmu.stimuli.layout.columns(source.fmu.stimuli.moved_after_the_start())
        first = self._values.copy()
        first[:, later] = self._base[:, later]
        lanes.start(first)
        self._action_port = lanes.port(distinct(self._wiring.inputs.elements))
        self._moved_port = lanes.port(distinct(source.moved))
        lanes.put(self._moved_port, self._values)
        self.failures = lanes.failures
        self.outputs = np.zeros((len(experiments.numbers), len(source.read)))
        self._reader.read(lanes.readings, self.outputs)
        for sample in range(-source.warm_up, 0):
            self.step(sample, experiments.limits[2], self._change)

    def step(self, sample: int, u: Array, change: Array) -> None:
        self.heartbeat.beat(Phase.PLANT, max(sample, 0))
        clock, taken, lanes = self._clock, sample + self._source.warm_up, self._lanes
        if taken % clock.hold == 0:
            is_new = (change != self._change).any()
            if is_new:
                self._take(change)
            self._values[:, self._actions] = u * self._wiring.inputs.scale + self._without_action
            lanes.put(self._moved_port * bool(is_new) + self._action_port, self._values)
        if (taken + 1) % clock.hold == 0:
            lanes.advance(clock.steps(taken + 1 - clock.hold), clock.fmu_time(taken + 1))
            self._reader.read(lanes.readings, self.outputs)

    def linearised(self) -> tuple[Array, Array, Array] | None:
        assert self._source.derivatives
        return self._source.derivatives.sampled(self._lanes, float(self._clock.sample_time))

    def close(self) -> None:
        self._lanes.close()

    def _take(self, change: Array) -> None:
        self._change, self._values = change, self._base.copy()
        self._values[:, self._moved] += change
        self._without_action = self._values[:, self._actions].copy()
