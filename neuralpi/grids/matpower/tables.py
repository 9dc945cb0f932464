"""What the columns of MATPOWER's tables mean."""

import cmath
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.grids.case import (
    LARGEST_NUMBER,
    SMALLEST_BASE,
    Branch,
    BusKind,
    Case,
    Load,
    Unit,
    checked_base,
    counted,
    excerpt,
    listed,
)

REQUIRED = ("baseMVA", "bus", "gen", "branch")
_READ = (*REQUIRED, "gencost", "dcline", "genfuel", "gentype", "freq", "version")

# The leading columns of each table. Those marked - are not used, and may hold anything.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS - VM VA -",
    "gen": "GEN_BUS PG QG - - VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B - - - TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF - - - VF VT - - - - - - LOSS0 LOSS1",
}
_MAY_BE_UNSET = ("PMAX", "PMIN", "MBASE")
_INVERTER_LABELS = {
    "genfuel": {"wind", "solar", "ess"},
    "gentype": {"wt", "ws", "w1", "w2", "w3", "w4", "pv", "ba"},
}
_POLYNOMIAL = 2
_NO_DEVICES = {"areas", "bus_name", "dclinecost", "if", "reserves", "softlims"}


@dataclass(frozen=True)
class _Tables:
    path: Path
    values: dict[str, Any]
    lines: dict[str, list[int]]

    def numbers(self, name: str) -> np.ndarray:
        table = self.values.get(name, np.empty((0, 0)))
        if not isinstance(table, np.ndarray) or table.ndim != 2:
            raise InputError(f"{self.path}: {name} is not a table of numbers. Make it one.")
        return table.astype(float)

    def single(self, name: str) -> float:
        value = self.numbers(name)
        if value.size != 1:
            raise InputError(f"{self.path}: {name} is not a single number. Make it one.")
        return checked_base(value.item(), name, str(self.path))

    def rows(self, name: str) -> Iterator[tuple[str, dict[str, float]]]:
        """Each row by the names of its columns, with the place to name in a message."""
        table, columns = self.numbers(name), _COLUMNS[name].split()
        lines = self.lines.get(name, [])
        for index, values in enumerate(table.tolist() if table.size else []):
            at = f"line {lines[index]}" if len(lines) == len(table) else f"{name} row {index + 1}"
            place = f"{self.path}, {at}"
            if len(values) < len(columns):
                raise InputError(
                    f"{place}: {name} has {len(values)} columns. Give at least {len(columns)}."
                )
            row = dict(zip(columns, values, strict=False))
            for column, value in row.items():
                if not abs(value) <= LARGEST_NUMBER and column not in ("-", *_MAY_BE_UNSET):
                    raise InputError(f"{place}: {column} is {value:g}. Give a finite number.")
            yield place, row


def case_from_tables(path: Path, values: dict[str, Any], lines: dict[str, list[int]]) -> Case:
    tables = _Tables(path, values, lines)
    case = Case(path, tables.single("baseMVA"), tables.single("freq") if "freq" in values else None)
    _add_buses(case, tables)
    _add_units(case, tables)
    _add_branches(case, tables)
    _add_dc_lines(case, tables)
    if unread := sorted({excerpt(name.partition(".")[0]) for name in values} - set(_READ)):
        tell = case.assume if set(unread) <= _NO_DEVICES else case.leave_out
        tell(f"These fields of the case are left out: {listed(unread, 30)}.")
    return case


def _add_buses(case: Case, tables: _Tables) -> None:
    for place, row in tables.rows("bus"):
        voltage = cmath.rect(row["VM"], math.radians(row["VA"]))
        case.add_bus(row["BUS_I"], row["BUS_TYPE"], voltage, 0.0, place)
        power, shunt = complex(row["PD"], row["QD"]), complex(row["GS"], -row["BS"])
        if power or shunt:
            bus = int(row["BUS_I"])
            case.loads.append(Load(bus, power / case.base_mva, impedance=shunt / case.base_mva))


def _add_units(case: Case, tables: _Tables) -> None:
    base, names = case.base_mva, Counter[int]()
    costs, inverters = _cost_rows(case, tables), _inverter_rows(tables)
    for index, (place, row) in enumerate(tables.rows("gen")):
        bus = case.bus(row["GEN_BUS"], place)
        names[bus] += 1
        if not case.in_service(row["GEN_STATUS"], "unit"):
            continue
        regulates = case.buses[bus].kind != BusKind.LOAD
        curvature = _curvature(costs[index], row["PG"]) if costs else None
        dispatchable_load = row["PMIN"] < 0 and row["PMAX"] == 0
        unit = Unit(
            bus,
            str(names[bus]),
            complex(row["PG"], row["QG"]) / base,
            checked_base(row["VG"], "VG", place) if regulates else None,
            rating=row["MBASE"] / base if SMALLEST_BASE < row["MBASE"] < LARGEST_NUMBER else 1.0,
            max_power=row["PMAX"] / base,
            cost=curvature and curvature * base**2,
            inverter=index in inverters or dispatchable_load,
        )
        case.units.append(unit)


def _cost_rows(case: Case, tables: _Tables) -> list[list[float]]:
    costs, units = tables.numbers("gencost"), len(tables.numbers("gen"))
    if costs.size and (len(costs) < units or costs.shape[1] < 4):
        case.assume(f"gencost is left out: it has no full row for each of the {units} units.")
        return []
    return costs.tolist() if costs.size else []


def _curvature(row: list[float], megawatts: float) -> float | None:
    """Half the second derivative of a polynomial cost at the unit's output, if it is above zero."""
    model, _, _, terms, *coefficients = row
    if model != _POLYNOMIAL or not 3 <= terms <= len(coefficients):
        return None
    with np.errstate(all="ignore"):
        curvature = np.polyval(np.polyder(coefficients[: int(terms)], 2), megawatts) / 2
    return float(curvature) if 1 / LARGEST_NUMBER < curvature < LARGEST_NUMBER else None


def _inverter_rows(tables: _Tables) -> set[int]:
    return {
        index
        for name, labels in _INVERTER_LABELS.items()
        if isinstance(column := tables.values.get(name), list)
        and len(column) == len(tables.numbers("gen"))
        for index, label in enumerate(column)
        if isinstance(label, str) and label.strip().lower() in labels
    }


def _add_branches(case: Case, tables: _Tables) -> None:
    for place, row in tables.rows("branch"):
        start, end = case.bus(row["F_BUS"], place), case.bus(row["T_BUS"], place)
        if case.in_service(row["BR_STATUS"], "branch"):
            tap = checked_base(row["TAP"] or 1.0, "TAP", place)
            impedance = complex(row["BR_R"], row["BR_X"])
            ratio = cmath.rect(tap, math.radians(row["SHIFT"]))
            case.branches.append(Branch(start, end, impedance, 1j * row["BR_B"], ratio))


def _add_dc_lines(case: Case, tables: _Tables) -> None:
    count = 0
    for place, row in tables.rows("dcline"):
        if not case.in_service(row["BR_STATUS"], "DC line"):
            continue
        count += 1
        delivered = row["PF"] - row["LOSS0"] - row["LOSS1"] * row["PF"]
        for bus, drawn, voltage in (("F_BUS", row["PF"], "VF"), ("T_BUS", -delivered, "VT")):
            terminal = Load(case.bus(row[bus], place), drawn / case.base_mva, kind="DC terminal")
            terminal.holds_voltage = checked_base(row[voltage], voltage, place)
            case.loads.append(terminal)
    if count:
        case.assume(
            f"{counted(count, 'DC line')}: each carries its scheduled power and holds the voltage "
            "at both ends. DC losses are not counted among the losses."
        )
