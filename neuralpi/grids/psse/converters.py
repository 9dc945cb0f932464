"""PSS/E's DC lines and FACTS devices, as what they draw from the AC grid at their schedule."""

import math

from neuralpi.common.errors import InputError
from neuralpi.grids.case import Branch, Case, Load, excerpt
from neuralpi.grids.psse.records import Record

_BRIDGE_RATIO = 3 * math.sqrt(2) / math.pi  # DC volts of a six-pulse bridge for each AC volt
_USUAL_VARS_PER_WATT = 0.5
_POWER_CONTROL = 1  # by MDC; 2 is current control


def _add_terminal(case: Case, record: Record, name: str, mva: complex) -> Load:
    bus = case.bus(record.number(name), record.place)
    case.loads.append(Load(bus, mva / case.base_mva, kind="DC terminal"))
    case.assume("DC lines carry their scheduled power. Their losses are not among the losses.")
    return case.loads[-1]


def _current(megawatts: float, kilovolts: float, ohms: float, record: Record) -> float:
    """The kiloamperes at which `(kilovolts + ohms * current) * current` is `megawatts`."""
    discriminant = kilovolts**2 + 4 * ohms * megawatts
    if discriminant < 0:
        raise InputError(
            f"{record.place}: the DC line cannot carry {abs(megawatts):g} MW at {kilovolts:g} kV. "
            "Check its set points and its resistance."
        )
    return 2 * megawatts / (kilovolts + math.sqrt(discriminant))


def add_two_terminal(case: Case, line: Record, rectifier: Record, inverter: Record) -> None:
    mode = line.code("MDC", range(3), 0)
    if not case.in_service(mode, "DC line"):
        return
    ohms, compounding = line.number("RDC"), line.number("RCOMP", 0.0)
    demand, scheduled = line.number("SETVL"), line.positive("VSCHD")
    if mode == _POWER_CONTROL:  # at the rectifier if positive, else at the inverter
        current = _current(abs(demand), scheduled, ohms * (demand > 0) - compounding, line)
    else:
        current = abs(demand) / 1000
    received = scheduled - compounding * current
    for end, kilovolts, sign in (
        (rectifier, received + ohms * current, 1),
        (inverter, received, -1),
    ):
        power = kilovolts * current
        reactive = abs(power) * _vars_per_watt(case, end, kilovolts, current)
        _add_terminal(case, end, "IP", complex(sign * power, reactive))


def _vars_per_watt(case: Case, end: Record, kilovolts: float, current: float) -> float:
    """From the stored tap, unless that would need less than the least firing angle."""
    bridges = end.number("NB", 1)
    voltage = abs(case.buses[case.bus(end.number("IP"), end.place)].voltage)
    valve_side = voltage * end.number("EBAS", 0.0) * end.number("TR", 1.0) / end.positive("TAP", 1)
    overlap_drop = 3 / math.pi * bridges * end.number("XC", 0.0) * current
    least = (kilovolts + overlap_drop) / math.cos(math.radians(end.number("ANMN", 0.0)))
    no_load = max(_BRIDGE_RATIO * bridges * valve_side, least)
    if not 0 < no_load / 2 < kilovolts <= no_load:
        return _USUAL_VARS_PER_WATT
    return math.tan(math.acos(kilovolts / no_load))


def add_vsc(case: Case, line: Record, ends: list[Record]) -> None:
    kinds = [end.code("TYPE", range(3), 0) for end in ends]
    if not case.in_service(line.code("MDC", range(2), 1) and min(kinds), "DC line"):
        return
    if sorted(kinds) != [1, 2]:
        raise InputError(
            f"{line.place}: one converter must set the DC voltage and the other the power. "
            "Give them TYPE 1 and 2."
        )
    holding, feeding = ends if kinds[0] == 1 else reversed(ends)
    kilovolts, fed = holding.positive("DCSET"), feeding.number("DCSET")
    carried = fed + _converter_loss(feeding, fed / kilovolts)
    current = _current(carried, kilovolts, -line.number("RDC", 0.0), line)
    drawn = kilovolts * current + _converter_loss(holding, current)
    for end, power in ((holding, drawn), (feeding, -fed)):
        terminal = _add_terminal(case, end, "IBUS", power)
        if end.code("MODE", range(1, 3), 1) == 1:
            terminal.holds_voltage = end.positive("ACSET", 1.0)
        elif 0.01 < abs(factor := end.number("ACSET", 1.0)) < 1:
            terminal.power += 1j * terminal.power.real * math.tan(math.acos(factor))


def _converter_loss(end: Record, kiloamperes: float) -> float:
    kilowatts = end.number("ALOSS", 0.0) + end.number("BLOSS", 0.0) * abs(kiloamperes) * 1000
    return max(kilowatts, end.number("MINLOSS", 0.0)) / 1000


def add_multi_terminal(case: Case, line: Record, ends: list[Record]) -> None:
    mode = line.code("MDC", range(3), 0)
    if not case.in_service(mode, "DC line"):
        return
    holding_buses = line.number("VCONV"), line.number("VCONVN", 0)
    holding = [end for end in ends if end.number("IB") in holding_buses]
    if not holding:
        raise InputError(f"{line.place}: VCONV is the bus of no converter. Correct it.")
    scale = 1.0 if mode == _POWER_CONTROL else abs(holding[0].number("SETVL")) / 1000
    scheduled = [(end, scale * end.number("SETVL")) for end in ends if end not in holding]
    rest = -sum(power for _, power in scheduled) / len(holding)
    for end, power in scheduled + [(end, rest) for end in holding]:
        _add_terminal(case, end, "IB", complex(power, _USUAL_VARS_PER_WATT * abs(power)))
    case.assume(
        "Multi-terminal DC lines have no losses, and each converter draws half as much reactive "
        "power as it converts."
    )


def add_facts(case: Case, device: Record) -> None:
    mode = device.code("MODE", range(9), 1)
    if not case.in_service(mode, "FACTS device"):
        return
    kind, start = "FACTS device", case.bus(device.number("I"), device.place)
    case.assume("FACTS devices keep their set points for voltage, flow or impedance.")
    if device.number("SHMX", 9999.0) > 0:
        case.loads.append(Load(start, holds_voltage=device.positive("VSET", 1.0), kind=kind))
    if not device.number("J", 0):
        return
    end = case.bus(device.number("J"), device.place)
    if mode in (1, 5, 6):  # the series element sets the flow that arrives
        flow = device.pair("PDES", "QDES") / case.base_mva
        case.loads += [Load(start, flow.real, kind=kind), Load(end, -flow, kind=kind)]
    else:
        impedance = device.pair("SET1", "SET2") if mode == 3 else 0j
        case.branches.append(Branch(start, end, impedance, kind=kind))
        if mode > 3:
            case.assume(f"The series voltage of '{excerpt(device.text('NAME'))}' is left out.")
