"""The native model as a plant, and zero action as a controller: what results are set against."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from cosim._controller import ControllerInfo
from cosim._events import Player
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.scenarios.plan import Plan
from neuralpi.systems.plant import PlantModel
from neuralpi.tracing.ops import NUMPY


class NativeModel:
    """A plant's model, stepped like a plant. `plan` is for its own inputs."""

    def __init__(self, model: PlantModel, plan: Plan) -> None:
        self._model, self._plan = model, plan.of_plant()
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        model, self._lanes = self._model, np.zeros((len(numbers), 1))
        self._player = Player(self._plan, numbers, partial(model.completed, NUMPY))
        self.failures = {}
        self.occurrences = self._player.count_in(Occurrences(len(numbers), self.failures))
        self.state = model.initial_state(NUMPY, self._player.start)
        self._observe()

    def step(self, sample: int, u: Array) -> None:
        self._player.advance(sample)
        values = self._player.values
        self.state, _ = self._model.step(NUMPY, self.state, values | {"u": values["u"] + u})
        self._observe()

    def _observe(self) -> None:
        outputs = self._model.observe(NUMPY, self.state, self._player.values)
        self.y, self.eta = (outputs.get(name, np.zeros(0)) + self._lanes for name in ("y", "eta"))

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

    def aim(self, y_ref: Array) -> None:
        """Its actions do not depend on the set point."""

    def step(self, sample: int, y: Array, eta: Array) -> None:
        if sample < len(self._actions):
            self.u = self.w = self._actions[sample] + np.zeros(self._shape)

    def close(self) -> None:
        """It holds nothing."""


class NoAction(OpenLoop):
    """Holds the initial action."""

    def __init__(self, action: Array) -> None:
        super().__init__(action[None, None])


@dataclass(eq=False)
class NoActionSource:
    info: ControllerInfo
    action: Array | float = 0.0
    files: dict[str, Path] = field(default_factory=dict)

    def open(self, folder: Path) -> NoAction:
        return NoAction(np.zeros(self.info.nodes) + self.action)
