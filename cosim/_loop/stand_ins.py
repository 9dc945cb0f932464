"""The native model as a plant, and zero action as a controller: what results are set against."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim._controller import ControllerInfo
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.study.schema import NativePlant, Study
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY


class NativeModel:
    """The sampled model that training runs on."""

    def __init__(self, study: Study, plant: NativePlant) -> None:
        self._study, self._network = study, Network.of(plant)
        self._sampled = self._network.sampled(study.controller.sample_time)
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        self._drawn = validation_scenarios(self._study, self._network.graph.nodes, list(numbers))
        self._state = self._network.initial_state(len(numbers), self._drawn.initial_output)
        self.y, self.eta, _ = self._state
        self.failures, self.occurrences = {}, Occurrences(len(numbers))

    def step(self, sample: int, u: Array) -> None:
        load = self._drawn.load if sample >= self._drawn.load_sample else 0.0
        self._state = self._sampled.step(NUMPY, self._state, u, load)
        self.y, self.eta, _ = self._state

    def counts(self) -> dict[str, Array]:
        return {}

    def close(self) -> None:
        """It holds nothing."""


class OpenLoop:
    """Plays `actions` [samples, lanes, nodes], and then holds the last."""

    def __init__(self, actions: Array) -> None:
        self._actions = actions
        self.s: Array | None = None
        self.failures: dict[int, str] = {}

    def start(self, lanes: int) -> None:
        self._shape = lanes, self._actions.shape[2]
        self.failures = {}

    def step(self, sample: int, y: Array, eta: Array) -> None:
        if sample < len(self._actions):
            self.u = self.w = self._actions[sample] + np.zeros(self._shape)

    def close(self) -> None:
        """It holds nothing."""


class NoAction(OpenLoop):
    def __init__(self, nodes: int) -> None:
        super().__init__(np.zeros((1, 1, nodes)))


@dataclass(eq=False)
class NoActionSource:
    info: ControllerInfo
    files: dict[str, Path] = field(default_factory=dict)

    def open(self, folder: Path) -> NoAction:
        return NoAction(self.info.nodes)
