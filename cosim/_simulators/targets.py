"""What a study's events can act on in a simulator. All else is refused."""

from collections.abc import Mapping

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.places import Places
from neuralpi.study.fmu_values import Draw, Setting
from neuralpi.systems.signals import Signals


class SimulatorTargets:
    """It takes a load `d` at each node, and each of `others`: `y_start`, `line_up`, `online`."""

    def __init__(self, simulator: str, signals: Signals, *others: Places) -> None:
        self._simulator, self.nodes = simulator, len(signals.node_names)
        self.output_unit = signals.output_unit
        loads = Places.at_nodes("d", self.nodes, signals.action_unit)
        self._places = {one.ports[0]: one for one in (loads, *others) if len(one)}

    def loads(self, key: str) -> Places:
        return self._places["d"]

    def initial_outputs(self, key: str) -> Places:
        return self._offered("y_start", key, "Remove it.")

    def lines(self, key: str) -> Places:
        return self._offered("line_up", key, "Remove it, or have the plant open its own lines.")

    def units(self, key: str) -> Places:
        return self._offered("online", key, "Give the lost power as a load.")

    def physical_parameters(self, key: str) -> Places:
        return self._offered("", key, "Set it to 0.")

    def variable(self, name: str, key: str) -> Places:
        return self._offered("", key, "Use a load at a node, or change it in the plant itself.")

    def settings(
        self, settings: Mapping[str, Setting], key: str
    ) -> list[tuple[str, Places, list[float] | Draw]]:
        if settings:
            self._offered("", key, "Change them in the plant's own files, with a study for each.")
        return []

    def defaults(self) -> dict[str, Array]:
        return {
            port: np.full(len(places), float(port in ("line_up", "online")))
            for port, places in self._places.items()
        }

    def _offered(self, port: str, key: str, remedy: str) -> Places:
        if port not in self._places:
            raise InputError(f"{key}: cannot be applied to a plant in {self._simulator}. {remedy}")
        return self._places[port]
