"""A grid as every reader delivers it: what is in service, per unit on the system base."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

from neuralpi.common.errors import InputError

# No quantity of a grid comes near this, and products of a few such numbers stay finite.
LARGEST_NUMBER = 1e15
SMALLEST_BASE = 1e-6
BALANCED_MVA = 2.0
"""The mismatch that a stored solution may have, as its voltages have about five digits."""


class BusKind(IntEnum):
    """The codes that MATPOWER and PSS/E share."""

    LOAD = 1
    GENERATOR = 2
    SLACK = 3
    ISOLATED = 4


@dataclass
class Bus:
    """A negative number marks an inner point, such as the star point of a transformer."""

    number: int
    kind: BusKind
    voltage: complex
    base_kv: float = 0.0


@dataclass
class Branch:
    """A pi section behind an ideal transformer at `start`. The two shunts sit at the buses."""

    start: int
    end: int
    impedance: complex
    charging: complex = 0j
    ratio: complex = 1 + 0j
    start_shunt: complex = 0j
    end_shunt: complex = 0j
    kind: str = "line"
    correction: complex = 1.0  # the factor in `impedance` that comes from a correction table


@dataclass
class Load:
    """Draws `power + current |V| + impedance |V|²`. A shunt or a DC terminal is a load too.

    With `holds_voltage`, it also supplies the reactive power that keeps its bus at that voltage.
    """

    bus: int
    power: complex = 0j
    current: complex = 0j
    impedance: complex = 0j
    holds_voltage: float | None = None
    kind: str = "load"

    def drawn(self, magnitude: float) -> complex:
        return self.power + self.current * magnitude + self.impedance * magnitude**2


@dataclass
class Unit:
    """A generating unit. Reactances are on `rating`; `cost` multiplies the square of power."""

    bus: int
    name: str
    power: complex
    voltage: float | None
    rating: float
    max_power: float = math.inf
    source_reactance: float | None = None
    step_up_reactance: float = 0.0
    cost: float | None = None
    inverter: bool = False

    @property
    def capacity(self) -> float:
        """The stated maximum power, else the rating, and never less than the present output."""
        stated = abs(self.max_power) < LARGEST_NUMBER
        return max(self.max_power if stated else self.rating, abs(self.power.real))

    @property
    def label(self) -> str:
        return f"{self.bus} '{self.name}'"


@dataclass
class Case:
    path: Path
    base_mva: float
    frequency: float | None = None
    buses: dict[int, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """The assumptions that tell of devices which are in service, but are not modelled."""
    out_of_service: dict[str, int] = field(default_factory=dict)

    def add_bus(
        self, number: float, kind: float, voltage: complex, base_kv: float, place: str
    ) -> None:
        """Add a bus of the file. `place` names the file and the line."""
        if number < 0 or number != int(number):
            raise InputError(f"{place}: {number:g} is no bus number. Use a whole number above 0.")
        if number in self.buses:
            raise InputError(f"{place}: bus {number:.0f} is listed twice. Renumber one of the two.")
        if kind not in tuple(BusKind):
            raise InputError(f"{place}: bus {number:.0f} has type {kind:g}. Use 1, 2, 3 or 4.")
        self.buses[int(number)] = Bus(int(number), BusKind(int(kind)), voltage, base_kv)

    def add_inner_bus(self, voltage: complex) -> int:
        number = -len(self.buses) - 1
        self.buses[number] = Bus(number, BusKind.LOAD, voltage)
        return number

    def bus(self, number: float, place: str) -> int:
        """Check that a record at `place` refers to a bus of the file."""
        if number < 0 or number not in self.buses:
            raise InputError(
                f"{place}: bus {number:.12g} is not among the buses. Correct it, or add the bus."
            )
        return int(number)

    def in_service(self, status: float, kind: str) -> bool:
        """Whether `status` means in service. What is not is counted, to be reported."""
        if status <= 0:
            self.out_of_service[kind] = self.out_of_service.get(kind, 0) + 1
        return status > 0

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def leave_out(self, sentence: str) -> None:
        self.assume(sentence)
        if sentence not in self.left_out:
            self.left_out.append(sentence)


@contextmanager
def naming(left_out: list[str]) -> Iterator[None]:
    """Add these sentences to an error, which may be due to what was left out."""
    try:
        yield
    except InputError as error:
        if not left_out:
            raise
        cause = "What the import leaves out may be the cause."
        raise InputError(" ".join([str(error), cause, *left_out])) from None


def checked_base(value: float, name: str, place: str) -> float:
    """A number that others are divided by."""
    if not SMALLEST_BASE <= value <= LARGEST_NUMBER:
        raise InputError(f"{place}: {name} is {value:g}. Give a number above zero.")
    return value


def counted(number: int, noun: str) -> str:
    """``1 bus``, ``2 buses``."""
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number} {noun}{ending}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def excerpt(text: str, most: int = 40) -> str:
    """A piece of a user's file, fit for one line of a message."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text[: most + 1])
    return printable[:most].strip() + ("..." if len(text) > most else "")
