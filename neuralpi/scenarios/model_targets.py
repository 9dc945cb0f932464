"""The inputs of a plant's model as the places of events, named as in Modelica."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.patterns import matcher, natural_key
from neuralpi.scenarios.places import NOWHERE, Places
from neuralpi.study.fmu_values import Draw, Setting
from neuralpi.systems.plant import OWN_INPUT, PlantModel
from neuralpi.systems.system import defaults

_Entry = tuple[str, str, int]
"""A name, its port and its entry."""
_AT_THE_START = ("y_start", "angle")


class ModelTargets:
    def __init__(self, plant: PlantModel) -> None:
        self._plant, self._inputs, self.nodes = plant, plant.inputs, plant.nodes
        self.output_unit = plant.outputs["y"].unit

    def loads(self, key: str) -> Places:
        return self._at_nodes("d", key, "takes no load at its nodes. Name the variable that does")

    def initial_outputs(self, key: str) -> Places:
        return self._at_nodes("y_start", key, "cannot be given its initial outputs. Remove the key")

    def lines(self, key: str) -> Places:
        if names := self._plant.places.get("lines"):
            return self._listed(names, names)
        graph = self._plant.graph
        if "b" not in self._inputs or graph is None or not graph.edges:
            raise InputError(
                f"{key}: the plant's model has no lines. Remove the outage, or set a variable to "
                'zero with kind = "parameter".'
            )
        return Places.at_edges("b", "line", graph)

    def units(self, key: str) -> Places:
        if names := self._plant.places.get("online"):
            return self._listed(Places.at_nodes(NOWHERE, self.nodes).names, names)
        remedy = "has no machine that can trip. Give the lost power as a load, or use ANDES"
        return self._at_nodes("online", key, remedy)

    def physical_parameters(self, key: str) -> Places:
        if "case" in self._inputs and not self._plant.spread:  # it accounts for them itself
            return Places.at_nodes(NOWHERE, self.nodes)
        if not self._plant.spread:
            raise InputError(f"{key}: the plant's model has no physical parameters. Set it to 0.")
        return self._places([one for port in self._plant.spread for one in self._entries(port)])

    def has(self, name: str) -> bool:
        return bool(self._matching(name))

    def variable(self, name: str, key: str) -> Places:
        found = self._found(name, key)
        if late := next((port for _, port, _ in found if port in _AT_THE_START), None):
            raise InputError(f"{key}: '{late}' counts only at the start. Set it in a case.")
        return self._places(found)

    def settings(
        self, settings: Mapping[str, Setting], key: str
    ) -> list[tuple[str, Places, list[float] | Draw]]:
        """A model with an input `case` accounts itself for what it has no input for."""
        found: list[tuple[str, Places, list[float] | Draw]] = []
        for name, value in settings.items():
            if "case" in self._inputs and not self.has(name):
                continue
            places = self._places(self._found(name, key))
            if "u" in places.ports:
                raise InputError(f"{key}: '{name}' is set by the controller. Remove it.")
            if isinstance(value, Draw):
                found.append((name, places, value))
                continue
            values = value if isinstance(value, list) else [value] * len(places)
            if len(values) != len(places) or any(isinstance(one, str) for one in values):
                raise InputError(f"{key}.{name}: give one number, or a list of {len(places)}.")
            found.append((name, places, [float(one) for one in values]))
        return found

    def defaults(self) -> dict[str, Array]:
        return defaults(self._inputs)

    def _at_nodes(self, port: str, key: str, lack: str) -> Places:
        if port not in self._inputs:
            raise InputError(f"{key}: the plant's model {lack}.")
        return Places.at_nodes(port, self.nodes, self._inputs[port].unit)

    def _listed(self, names: Sequence[str], ports: Sequence[str]) -> Places:
        """The model has no input for a place that no scenario moves."""
        ports = [port if port in self._inputs else NOWHERE for port in ports]
        return Places(names, ports, np.zeros(len(ports), dtype=np.int64))

    def _entries(self, port: str) -> list[_Entry]:
        size, nodes = self._inputs[port].size, self._inputs[port].nodes
        if size == 1 and nodes is None:
            return [(port, port, 0)]
        return [(f"{port}[{entry + 1}]", port, entry) for entry in range(size)]

    @cached_property
    def _by_name(self) -> dict[str, _Entry]:
        named = [port for port in self._inputs if not port.startswith(OWN_INPUT)]
        return {one[0]: one for port in named for one in self._entries(port)}

    def _matching(self, name: str) -> list[_Entry]:
        if name in self._inputs:
            return self._entries(name)
        if name in self._by_name:
            return [self._by_name[name]]
        matches = matcher(name)
        # A model of an FMU may have each entry of an array as an input of its own.
        found = [
            one
            for one in self._by_name.values()
            if matches(one[0]) or matches(one[1]) or one[1].rpartition("[")[0] == name
        ]
        return sorted(found, key=lambda one: natural_key(one[0]))

    def _found(self, name: str, key: str) -> list[_Entry]:
        if found := self._matching(name):
            return found
        known = ", ".join(list(self._inputs)[:20])
        hint = suggestion(name, [*self._inputs, *self._by_name]) or f" It has {known}."
        raise InputError(f"{key}: the plant's model has no variable '{name}'.{hint}")

    def _places(self, found: list[_Entry]) -> Places:
        names, ports, entries = zip(*found, strict=True)
        units = {self._inputs[port].unit for port in ports}
        return Places(names, ports, np.array(entries), units.pop() if len(units) == 1 else "")
