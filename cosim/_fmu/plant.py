"""An FMU behind the plant interface, in a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim._fmu.clock import Clock
from cosim._fmu.effects import Effect
from cosim._fmu.lanes import Lanes
from cosim._fmu.ports import Layout, Port, Reader, as_index, distinct
from cosim._fmu.stimuli import Stimuli
from cosim._fmu.wiring import Wiring
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array


@dataclass
class _Acting:
    name: str
    effect: Effect
    columns: Any
    port: Port
    value: Array


class FmuPlantLanes:
    """Each sample sets the inputs, steps, and then reads the outputs for the next sample."""

    def __init__(
        self, lanes: Lanes, clock: Clock, wiring: Wiring, stimuli: Stimuli, read: Layout
    ) -> None:
        self._lanes, self._clock, self._wiring, self._stimuli = lanes, clock, wiring, stimuli
        self._outputs, self._gaps = Reader(read, wiring.outputs), Reader(read, wiring.gaps)
        self._actions = as_index(stimuli.layout.columns(wiring.inputs.elements))
        self.y, self.eta = np.zeros((0, len(wiring.outputs))), np.zeros((0, len(wiring.gaps)))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        self._base = self._stimuli.base(list(numbers))
        effects = list(self._stimuli.effects(list(numbers), self._base, self._clock))
        self._acting = [
            _Acting(
                name, effect, as_index(self._stimuli.layout.columns(elements)), (), effect.at(0)
            )
            for name, elements, effect in effects
        ]
        self._values = self._base.copy()
        self._add_effects()
        self._lanes.start(self._values)
        self._action_port = self._lanes.port(distinct(self._wiring.inputs.elements))
        for acting, (_, elements, _) in zip(self._acting, effects, strict=True):
            acting.port = self._lanes.port(distinct(elements))
        self.failures = self._lanes.failures
        self.occurrences = Occurrences(len(numbers), self.failures)
        self._stimuli.count_starts(list(numbers), self.occurrences)
        for acting in self._acting:
            self._count(acting, 0)
        self.y = np.zeros((len(numbers), len(self._wiring.outputs)))
        self.eta = np.zeros((len(numbers), len(self._wiring.gaps)))
        self._read()

    def step(self, sample: int, u: Array) -> None:
        phase = sample % self._clock.hold
        if phase == 0:
            self._put_inputs(sample, u)
        if phase == self._clock.hold - 1:
            self._lanes.advance(self._clock.steps(sample - phase), self._clock.fmu_time(sample + 1))
            self._read()

    def counts(self) -> dict[str, Array]:
        return {}

    def close(self) -> None:
        self._lanes.close()

    def _put_inputs(self, sample: int, u: Array) -> None:
        changed = []
        for acting in self._acting:
            if (value := acting.effect.at(sample)) is not acting.value:
                acting.value = value
                changed.append(acting.port)
                self._count(acting, sample)
        if changed:
            self._add_effects()
        self._values[:, self._actions] = u * self._wiring.inputs.scale + self._without_action
        for port in (*changed, self._action_port):
            self._lanes.put(port, self._values)

    def _count(self, acting: _Acting, sample: int) -> None:
        scale = self._wiring.loads.scale if acting.name == "load_step" else 1.0
        self.occurrences.hold(acting.name, sample, acting.value / scale)

    def _add_effects(self) -> None:
        self._values[:, self._actions] = self._base[:, self._actions]
        for acting in self._acting:
            self._values[:, acting.columns] = self._base[:, acting.columns]
        for acting in self._acting:
            self._values[:, acting.columns] += acting.value
        self._without_action = self._values[:, self._actions].copy()

    def _read(self) -> None:
        self._outputs.read(self._lanes.readings, self.y)
        self._gaps.read(self._lanes.readings, self.eta)
