"""The variables of a study's own FMU that the controller's ports are connected to."""

from typing import NamedTuple

from fmu_models.reading.names import (
    DRIVE,
    READ,
    Element,
    Names,
    Selection,
    require,
    signals_or_own,
)
from neuralpi.study.fmu_plant import FmuPlant

PLANT_KEYS = {"y": "outputs", "u": "inputs", "eta": "gaps"}
"""For each of the controller's ports, the study's key that maps it."""


class Terminal(NamedTuple):
    """A variable of the plant. A signal becomes scale × value + offset as it flows."""

    variable: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0

    @property
    def converts(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def formula(self, entry: str) -> str:
        """How to connect it to an entry of one of the controller's ports, such as `y[1]`."""
        own = f"{self.variable} (in {self.unit})" if self.unit else self.variable
        receiver, sender = (own, entry) if entry.startswith("u") else (entry, own)
        factor = f"{self.scale!r} * " if self.scale != 1 else ""
        shift = f" {'+' if self.offset > 0 else '-'} {abs(self.offset)!r}" if self.offset else ""
        return f"{receiver} = {factor}{sender}{shift}"


def mapped_ports(
    names: Names, config: FmuPlant, key: str, nodes: int, edges: int
) -> dict[str, Selection]:
    """`key` is where `keys` stands in the study."""
    ports = {}
    for port, count in {"y": nodes, "u": nodes, "eta": edges}.items():
        if count:
            role, where = DRIVE if port == "u" else READ, f"{key}.{PLANT_KEYS[port]}"
            found = signals_or_own(names, getattr(config, PLANT_KEYS[port]), port, role, where)
            need = f"The controller needs {count}. Name that many."
            ports[port] = require(found, count, names, where, need)
    return ports


def terminals(signals: Selection) -> list[Terminal]:
    each = zip(signals.elements, signals.scale.tolist(), signals.offset.tolist(), strict=True)
    return [Terminal(_name(one), one.variable.unit, scale, offset) for one, scale, offset in each]


def _name(element: Element) -> str:
    """The study may name an alias, where another tool needs the input itself."""
    return element.name if element.variable.shape else element.variable.name
