"""Reading a pandapower network from JSON. pandapower turns its elements into branches."""

import cmath
import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError, import_extra
from neuralpi.grids.case import (
    Branch,
    Bus,
    BusKind,
    Case,
    Load,
    Unit,
    checked_base,
    counted,
    excerpt,
    listed,
    naming,
)
from neuralpi.grids.pandapower_tables import UNITS, filled_tables, network, read_content, unread

_CLOSED_SWITCH = 1e-4j
_USUAL_MVA = 100.0


def read_pandapower(path: Path) -> Case:
    content = read_content(path)
    pandapower = import_extra("pandapower", "pandapower")
    left_out: list[str] = []
    with naming(left_out), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            tables = filled_tables(content)
            left_out += unread(tables)
            case = _case(path, network(path, pandapower, content, tables))
        except InputError:
            raise
        except Exception as error:  # pandapower reports bad tables in many ways
            raise InputError(
                f"{path}: pandapower cannot use this network ({type(error).__name__}: "
                f"{excerpt(str(error), 120)}). Check that runpp solves it, and save it again."
            ) from None
    for sentence in left_out:
        case.leave_out(sentence)
    if isinstance(options := content.get("user_pf_options"), dict) and options:
        case.assume(
            f"The network's options for runpp are not used: {listed(map(excerpt, options))}."
        )
    return case


def _case(path: Path, net: Any) -> Case:
    case = Case(path, checked_base(net.sn_mva, "sn_mva", str(path)))
    case.frequency = checked_base(net.f_hz, "f_hz", str(path))
    sources = {name: net[name].copy() for name in (*UNITS, "dcline", "load")}
    for name in ("sgen", "load"):  # taken from their tables, where they are still apart
        net[name]["in_service"] = False
    tables = _internal_tables(net)
    numbers = _add_buses(case, net, tables["bus"])
    _add_branches(case, tables["branch"].real, numbers)
    bus_of = {index: numbers[net._pd2ppc_lookups["bus"][index]] for index in net.bus.index}
    _add_loads(case, sources["load"], bus_of)
    _add_units(case, net.poly_cost, sources, bus_of)
    _add_dc_lines(case, sources["dcline"], bus_of)
    case.assume("Buses go by their index. Those joined by closed switches count as one node.")
    return case


def _internal_tables(net: Any) -> dict[str, Any]:
    """The public `to_ppc` drops columns of the branches, so this takes the steps of `runpp`."""
    from pandapower.auxiliary import _add_ppc_options
    from pandapower.pd2ppc import _pd2ppc

    net["_options"] = {}
    _add_ppc_options(
        net,
        calculate_voltage_angles=True,
        trafo_model="t",
        check_connectivity=False,
        mode="pf",
        switch_rx_ratio=2,
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_q_lims=False,
        enforce_p_lims=False,
        recycle=None,
    )
    return _pd2ppc(net)[0]


def _add_buses(case: Case, net: Any, table: np.ndarray) -> list[int]:
    """Returns the bus number for each row of pandapower's internal table."""
    from pandapower.pypower import idx_bus as column

    row_of = net._pd2ppc_lookups["bus"]
    named: dict[int, int] = {}
    for index in net.bus.index:
        case.add_bus(index, BusKind.ISOLATED, 1 + 0j, 0.0, str(case.path))
        if named.setdefault(row_of[index], index) != index and net.bus.in_service[index]:
            case.buses[index].kind = BusKind.LOAD
            case.branches.append(Branch(named[row_of[index]], index, _CLOSED_SWITCH))
    numbers = [named[row] if row in named else case.add_inner_bus(1) for row in range(len(table))]
    for number, row in zip(numbers, table, strict=True):
        voltage = cmath.rect(row[column.VM], math.radians(row[column.VA]))
        case.buses[number] = Bus(number, BusKind(int(row[column.BUS_TYPE])), voltage)
        power = _per_unit(case, row[column.PD], row[column.QD])
        shunt = _per_unit(case, row[column.GS], -row[column.BS])
        inner_source = number < 0 and row[column.BUS_TYPE] == BusKind.GENERATOR  # extended ward
        held = abs(voltage) if inner_source else None
        case.loads.append(Load(number, power, impedance=shunt, holds_voltage=held))
    return numbers


def _per_unit(case: Case, real: float, imaginary: float) -> complex:
    return complex(real, imaginary) / case.base_mva


def _add_branches(case: Case, table: np.ndarray, numbers: list[int]) -> None:
    from pandapower.pypower import idx_brch as column

    for row in table.tolist():
        if not case.in_service(row[column.BR_STATUS], "branch"):
            continue
        branch = Branch(
            numbers[int(row[column.F_BUS])],
            numbers[int(row[column.T_BUS])],
            complex(row[column.BR_R], row[column.BR_X]),
            charging=complex(row[column.BR_G], row[column.BR_B]),
            ratio=cmath.rect(row[column.TAP] or 1.0, math.radians(row[column.SHIFT])),
            end_shunt=complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) / 2,
        )
        if row[column.BR_R_ASYM] or row[column.BR_X_ASYM]:
            case.assume("Impedances that depend on the direction take their forward value.")
        case.branches.append(branch)


def _rows(case: Case, table: Any, kind: str) -> list[tuple[int, dict[str, Any]]]:
    """The rows in service, without the cells that are empty."""
    return [
        (index, {key: x for key, x in row.items() if x is not None and x == x})
        for index, row in table.to_dict("index").items()
        if case.in_service(row["in_service"], kind)
    ]


def _add_loads(case: Case, table: Any, bus_of: dict[int, int]) -> None:
    for _, row in _rows(case, table, "load"):
        total = _per_unit(case, row["p_mw"], row["q_mvar"]) * row.get("scaling", 1.0)
        current, impedance = (
            complex(
                total.real * row.get(f"const_{part}_p_percent", 0) / 100,
                total.imag * row.get(f"const_{part}_q_percent", 0) / 100,
            )
            for part in "iz"
        )
        case.loads.append(Load(bus_of[row["bus"]], total - current - impedance, current, impedance))


def _add_units(case: Case, costs: Any, tables: dict[str, Any], bus_of: dict[int, int]) -> None:
    base, names = case.base_mva, Counter[int]()
    curvature = dict(
        zip(zip(costs.et, costs.element, strict=True), costs.cp2_eur_per_mw2, strict=True)
    )
    for kind in UNITS:
        for index, row in _rows(case, tables[kind], "unit"):
            bus = bus_of[row["bus"]]
            names[bus] += 1
            power = _per_unit(case, row.get("p_mw", 0.0), row.get("q_mvar", 0.0))
            cost = curvature.get((kind, index), 0.0)
            unit = Unit(
                bus,
                str(names[bus]),
                power * row.get("scaling", 1.0),
                None if kind == "sgen" else row["vm_pu"],
                rating=row["sn_mva"] / base if row.get("sn_mva", 0) > 0 else _USUAL_MVA / base,
                max_power=row.get("max_p_mw", math.inf) / base,
                cost=cost * base**2 if 0 < cost < math.inf else None,
                inverter=kind == "sgen",
            )
            case.units.append(unit)
    if any(tables["ext_grid"].in_service):
        case.assume("Each external grid is taken as a machine like the others.")
    if unrated := sum(unit.rating == _USUAL_MVA / base for unit in case.units):
        case.assume(
            f"Units with no sn_mva are rated {_USUAL_MVA:g} MVA ({counted(unrated, 'unit')})."
        )


def _add_dc_lines(case: Case, table: Any, bus_of: dict[int, int]) -> None:
    for _, row in _rows(case, table, "DC line"):
        sent = abs(row["p_mw"])
        delivered = sent * (1 - row["loss_percent"] / 100) - row["loss_mw"]
        ends = ("from", "to") if row["p_mw"] >= 0 else ("to", "from")
        for end, drawn in zip(ends, (sent, -delivered), strict=True):
            terminal = Load(bus_of[row[f"{end}_bus"]], drawn / case.base_mva, kind="DC terminal")
            terminal.holds_voltage = row[f"vm_{end}_pu"]
            case.loads.append(terminal)
        case.assume("DC lines carry their scheduled power. Their losses are not among the losses.")
