"""An FMU behind the plant interface, in a worker."""

from collections.abc import Sequence

import numpy as np

from cosim._fmu.clock import Clock
from cosim._fmu.lanes import Lanes
from cosim._fmu.ports import Layout, Reader, as_index, distinct
from cosim._fmu.stimuli import Stimuli
from cosim._fmu.targets import PORT
from cosim._fmu.wiring import Wiring
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array


class FmuPlantLanes:
    """Each sample sets the inputs, steps, and then reads the outputs for the next sample."""

    def __init__(
        self,
        lanes: Lanes,
        clock: Clock,
        wiring: Wiring,
        stimuli: Stimuli,
        read: Layout,
        warm_up: int,
    ) -> None:
        self._warm_up = warm_up
        self._lanes, self._clock, self._wiring, self._stimuli = lanes, clock, wiring, stimuli
        self._outputs, self._gaps = Reader(read, wiring.outputs), Reader(read, wiring.gaps)
        self._variables = Reader(read, wiring.variables)
        self._actions = as_index(stimuli.layout.columns(wiring.inputs.elements))
        self.y, self.eta = np.zeros((0, len(wiring.outputs))), np.zeros((0, len(wiring.gaps)))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        stimuli, lanes = self._stimuli, self._lanes
        self._player = player = stimuli.player(numbers)
        self._values = np.zeros((len(numbers), stimuli.layout.size))
        self._take_events()
        later, first = stimuli.moved_after_the_start(), self._values.copy()
        columns = stimuli.layout.columns(later)
        first[:, columns] = player.start[PORT][..., columns]
        lanes.start(first)
        if not np.array_equal(first, self._values):
            lanes.put(lanes.port(distinct(later)), self._values)
        self._action_port = lanes.port(distinct(self._wiring.inputs.elements))
        self._ports = {e: lanes.port(distinct(stimuli.moved(e.events))) for e in player.effects}
        self.failures = lanes.failures
        self.occurrences = player.count_in(Occurrences(len(numbers), self.failures))
        self.y = np.zeros((len(numbers), len(self._wiring.outputs)))
        self.eta = np.zeros((len(numbers), len(self._wiring.gaps)))
        self._read()

    def step(self, sample: int, u: Array) -> None:
        clock, taken = self._clock, sample + self._warm_up
        phase = taken % clock.hold
        if phase == 0:
            self._put_inputs(sample, u)
        if phase == clock.hold - 1:
            self._lanes.advance(clock.steps(taken - phase), clock.fmu_time(taken + 1))
            self._read()

    def variables(self) -> Array:
        values = np.empty((len(self.y), len(self._wiring.variables)))
        self._variables.read(self._lanes.readings, values)
        return values

    def counts(self) -> dict[str, Array]:
        return {}

    def close(self) -> None:
        self._lanes.close()

    def _put_inputs(self, sample: int, u: Array) -> None:
        changed = [self._ports[effect] for effect in self._player.advance(sample)]
        if changed:
            self._take_events()
        self._values[:, self._actions] = u * self._wiring.inputs.scale + self._without_action
        for port in (*changed, self._action_port):
            self._lanes.put(port, self._values)

    def _take_events(self) -> None:
        self._values[:] = self._player.values[PORT]
        self._without_action = self._values[:, self._actions].copy()

    def _read(self) -> None:
        self._outputs.read(self._lanes.readings, self.y)
        self._gaps.read(self._lanes.readings, self.eta)
