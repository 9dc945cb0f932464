"""PSS/E transformers: two and three windings, the codes CW, CZ and CM, and correction tables."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.grids.case import Branch, Case, checked_base, listed
from neuralpi.grids.psse.records import Lines, Record

# Points of tap ratio or phase shift, each with the factor on the impedance.
Correction = list[tuple[float, complex]]

_PAIRS = ("1-2", "2-3", "3-1")
_OPEN_WINDING = {2: 1, 3: 2, 4: 0}  # by STAT
_PHASE_CONTROLS = (3, 5)  # by COD


@dataclass(frozen=True)
class Transformer:
    head: Record
    impedances: Record
    windings: list[Record]


def read_correction(fields: list[str], lines: Lines, version: int) -> tuple[float, Correction]:
    """From version 34, factors are complex, and a table goes on until a point of zeros."""
    number = Record.named(lines.place, "I", fields).number("I")
    names, values = ("T F" if version < 34 else "T F IM"), fields[1:]
    width = len(names.split())
    points: Correction = []
    while True:
        for start in range(0, len(values), width):
            point = Record.named(lines.place, names, values[start : start + width])
            if not (factor := point.pair("F", "IM")):
                return number, points
            points.append((point.number("T", 0.0), factor))
        if version < 34 or len(values) < 6 * width:
            return number, points
        values = lines.fields()


def add_all(case: Case, transformers: list[Transformer], tables: dict[float, Correction]) -> None:
    for transformer in transformers:
        three = len(transformer.windings) == 3
        status = transformer.head.code("STAT", range(5 if three else 2), 1)
        if case.in_service(status, "transformer"):
            (_add_three_windings if three else _add_two_windings)(case, transformer, tables)
    named = {w.number("TAB", 0) for each in transformers for w in each.windings}
    if missing := sorted(named - {0} - set(tables)):
        case.assume(
            "Transformers keep their nominal impedance where they name a correction table that "
            f"the file lacks: {listed(f'{number:g}' for number in missing)}."
        )


def _add_two_windings(case: Case, unit: Transformer, tables: dict[float, Correction]) -> None:
    buses = _buses(case, unit)
    first, second = _ratios(case, unit, buses)
    # The impedance lies between two ideal transformers; move it across the second one.
    factor = _correction(case, unit, 0, tables)
    impedance = _impedance(case, unit, "1-2") * abs(second) ** 2 * factor
    branch = Branch(buses[0], buses[1], impedance, ratio=first / second, correction=factor)
    branch.start_shunt = _magnetizing(case, unit, buses[0])
    case.branches.append(branch)


def _add_three_windings(case: Case, unit: Transformer, tables: dict[float, Correction]) -> None:
    buses = _buses(case, unit)
    factors = np.array([_correction(case, unit, winding, tables) for winding in range(3)])
    between = np.array([_impedance(case, unit, pair) for pair in _PAIRS])
    if unit.head.number("ZCOD", 0):  # the tables apply from bus to bus, not to the windings
        between, factors = between * factors, np.ones(3)
    legs = (between.sum() / 2 - np.roll(between, -1)) * factors
    angle = math.radians(unit.impedances.number("ANSTAR", 0.0))
    star = case.add_inner_bus(cmath.rect(unit.impedances.number("VMSTAR", 1.0), angle))
    for winding, ratio in enumerate(_ratios(case, unit, buses)):
        if winding != _OPEN_WINDING.get(int(unit.head.number("STAT", 1))):
            leg = Branch(buses[winding], star, complex(legs[winding]), ratio=ratio)
            leg.kind = "three-winding transformer"
            leg.start_shunt = _magnetizing(case, unit, buses[0]) if winding == 0 else 0j
            case.branches.append(leg)


def _buses(case: Case, unit: Transformer) -> list[int]:
    names = "IJK"[: len(unit.windings)]
    return [case.bus(abs(unit.head.number(name)), unit.head.place) for name in names]


def _base_kv(case: Case, bus: int, record: Record) -> float:
    return checked_base(case.buses[bus].base_kv, f"the base voltage of bus {bus}", record.place)


def _nominal(case: Case, winding: Record, bus: int) -> float:
    """The winding's nominal voltage per unit of its bus's base voltage."""
    if not winding.number("NOMV", 0):
        return 1.0
    return winding.positive("NOMV") / _base_kv(case, bus, winding)


def _ratios(case: Case, unit: Transformer, buses: list[int]) -> list[complex]:
    """Each winding's ratio per unit of its bus's base voltage, with its phase shift."""
    code = unit.head.code("CW", range(4), 1)
    ratios = []
    for winding, bus in zip(unit.windings, buses, strict=True):
        if code == 2:  # in kV
            base = _base_kv(case, bus, winding)
            ratio = winding.positive_or("WINDV", base) / base
        else:  # per unit of the bus's base voltage, or of the winding's nominal voltage
            ratio = winding.positive_or("WINDV", 1.0)
            ratio *= _nominal(case, winding, bus) if code == 3 else 1.0
        ratios.append(cmath.rect(ratio, math.radians(winding.number("ANG", 0.0))))
    return ratios


def _impedance(case: Case, unit: Transformer, pair: str) -> complex:
    """The impedance between two windings on the system base."""
    code, record = unit.head.code("CZ", range(1, 4), 1), unit.impedances
    real, imaginary = record.number(f"R{pair}", 0.0), record.number(f"X{pair}")
    if code == 1:
        return complex(real, imaginary)
    rating = record.positive_or(f"SBASE{pair}", case.base_mva)
    if code == 3:  # the load loss in watts, and the magnitude
        real /= 1e6 * rating
        imaginary = _other_side(imaginary, real, f"X{pair}", record)
    return complex(real, imaginary) * case.base_mva / rating


def _magnetizing(case: Case, unit: Transformer, bus: int) -> complex:
    given = unit.head.pair("MAG1", "MAG2")
    if unit.head.code("CM", range(1, 3), 1) == 1 or not given:
        return given
    # The no-load loss in watts, and the exciting current on the first winding's rating.
    rating = unit.impedances.positive_or("SBASE1-2", case.base_mva)
    conductance = given.real / (1e6 * rating)
    susceptance = _other_side(given.imag, conductance, "MAG2", unit.head) if given.imag else 0.0
    nominal = _nominal(case, unit.windings[0], bus)
    return complex(conductance, -susceptance) * rating / case.base_mva / nominal**2


def _other_side(magnitude: float, real: float, name: str, record: Record) -> float:
    if abs(magnitude) < abs(real):
        raise InputError(
            f"{record.place}: {name} is a magnitude, but smaller than the {real:g} p.u. that the "
            "loss in watts gives. Check the codes CZ and CM."
        )
    return math.sqrt(magnitude**2 - real**2)


def _correction(
    case: Case, unit: Transformer, index: int, tables: dict[float, Correction]
) -> complex:
    winding, bus = unit.windings[index], _buses(case, unit)[index]
    points = sorted(tables.get(winding.number("TAB", 0), []), key=lambda point: point[0])
    if not points:
        return 1.0
    if abs(winding.number("COD", 0)) in _PHASE_CONTROLS:
        setting = winding.number("ANG", 0.0)
    else:
        setting = abs(_ratios(case, unit, _buses(case, unit))[index])
        setting /= _nominal(case, winding, bus) if unit.head.number("CW", 1) > 1 else 1.0
    settings, factors = zip(*points, strict=True)
    return complex(np.interp(setting, settings, factors)) or 1.0
