"""A control law as the controller, computed by NumPy and with no file."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim._controller import ControllerInfo
from neuralpi.common.arrays import Array
from neuralpi.study.fields import MAX_SCENARIOS
from neuralpi.systems.law import ControlLaw
from neuralpi.tracing.ops import NUMPY


@dataclass(eq=False)
class LawSource:
    law: ControlLaw
    info: ControllerInfo = field(init=False)
    files: dict[str, Path] = field(default_factory=dict)

    def __post_init__(self) -> None:
        gaps = self.law.inputs.get("eta")
        self.info = ControllerInfo(self.law.nodes, gaps.size if gaps else 0, MAX_SCENARIOS)

    def open(self, folder: Path) -> "_LawController":
        return _LawController(self.law)


class _LawController:
    def __init__(self, law: ControlLaw) -> None:
        self._law = law
        self.start(0)

    def start(self, lanes: int) -> None:
        self._state = {name: np.zeros((lanes, x.size)) for name, x in self._law.states.items()}
        self._y_ref, self._zeros = self._law.setpoint, np.zeros((lanes, self._law.nodes))
        self.s: Array | None = self._state["s"]
        self.failures: dict[int, str] = {}

    def aim(self, y_ref: Array) -> None:
        self._y_ref = y_ref

    def step(self, sample: int, y: Array, eta: Array) -> None:
        inputs = {"y": y, "y_ref": self._y_ref, "eta": eta}
        with np.errstate(all="ignore"):  # the master ends a lane that diverges
            self._state, actions = self._law.step(NUMPY, self._state, inputs)
        self.u, self.w = actions["u"] + self._zeros, actions["w"] + self._zeros
        self.s = self._state["s"]

    def close(self) -> None:
        """It holds nothing."""
