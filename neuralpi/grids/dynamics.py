"""Dynamic data of the units, and the table in which a user can give it by hand."""

from dataclasses import dataclass, field
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.tables import read_table
from neuralpi.grids.case import LARGEST_NUMBER, SMALLEST_BASE, Case

UnitKey = tuple[int, str]
"""The bus and the name of a unit."""


@dataclass(frozen=True)
class Rotor:
    """H in s, and D and the transient reactance in p.u., all on the unit's rating."""

    inertia_constant: float
    damping: float
    reactance: float | None

    @classmethod
    def checked(cls, h: float, d: float, reactance: float | None, place: str) -> "Rotor":
        for name, value in (("H", h), ("D", d), ("the transient reactance", reactance or 0)):
            if not 0 <= value <= LARGEST_NUMBER:
                raise InputError(f"{place}: {name} is {value:g}. Give zero or more.")
        h, d, reactance = (x if x > SMALLEST_BASE else 0.0 for x in (h, d, reactance or 0.0))
        return cls(h, d, reactance or None)


@dataclass
class Dynamics:
    rotors: dict[UnitKey, Rotor] = field(default_factory=dict)
    inverters: set[UnitKey] = field(default_factory=set)


def read_machine_table(path: Path, case: Case) -> Dynamics:
    """A CSV file with the columns bus, H, D and xd. A row holds for every unit of its bus."""
    table = read_table(path, ["bus", "H", "D", "xd"])
    rotors: dict[int, Rotor] = {}
    for line, number, *values in zip(table.lines, *map(table.numbers, table.columns), strict=True):
        place = f"{path}, line {line}"
        if (bus := case.bus(number, place)) in rotors:
            raise InputError(f"{place}: bus {bus} is listed twice. Keep one row for it.")
        rotors[bus] = Rotor.checked(values[0], values[1], values[2], place)
    dynamics = Dynamics({(bus, ""): rotor for bus, rotor in rotors.items()})
    for unit in case.units:
        if unit.bus in rotors and not unit.inverter:
            dynamics.rotors.pop((unit.bus, ""), None)
            dynamics.rotors[unit.bus, unit.name] = rotors[unit.bus]
    return dynamics
