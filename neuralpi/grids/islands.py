"""Which parts of a case are energised, and which of them is studied."""

from collections import Counter
from dataclasses import replace

from neuralpi.common.errors import InputError
from neuralpi.common.graphs import pieces
from neuralpi.grids.case import BusKind, Case, counted, listed

# A closed switch: its voltage drop is negligible, and its admittance is still far from rounding.
_LEAST_IMPEDANCE = 1e-8  # p.u. on 1 MVA


def islands(case: Case) -> list[list[int]]:
    """The bus numbers of each connected part, largest first."""
    numbers = list(case.buses)
    node = {number: index for index, number in enumerate(numbers, 1)}
    pairs = [(node[branch.start], node[branch.end]) for branch in case.branches]
    return [[numbers[index - 1] for index in piece] for piece in pieces(len(numbers), pairs)]


def part(case: Case, numbers: set[int]) -> Case:
    """These buses with what is between and on them. The list of assumptions stays shared."""
    return replace(
        case,
        buses={number: bus for number, bus in case.buses.items() if number in numbers},
        branches=[b for b in case.branches if b.start in numbers and b.end in numbers],
        loads=[load for load in case.loads if load.bus in numbers],
        units=[unit for unit in case.units if unit.bus in numbers],
    )


def energised(case: Case) -> Case:
    """The case without what no unit supplies, and with an impedance in every branch."""
    connected = part(case, {n for n, bus in case.buses.items() if bus.kind != BusKind.ISOLATED})
    if not connected.units:
        raise InputError(
            f"{case.path}: no unit is in service, so there is nothing to control. "
            "Check the status of the generators and the types of their buses."
        )
    supplied = {unit.bus for unit in connected.units}
    alive = {n for island in islands(connected) if supplied.intersection(island) for n in island}
    live = part(connected, alive)
    _report_left_out(case, live)
    least = _LEAST_IMPEDANCE * case.base_mva
    if shorted := [branch for branch in live.branches if abs(branch.impedance) < least]:
        case.assume(
            f"Branches without impedance get a reactance of {least:g} p.u.: at bus "
            f"{listed(branch.start for branch in shorted)}."
        )
    return with_impedances(live)


def with_impedances(case: Case) -> Case:
    least = _LEAST_IMPEDANCE * case.base_mva
    branches = [
        replace(branch, impedance=1j * least) if abs(branch.impedance) < least else branch
        for branch in case.branches
    ]
    return replace(case, branches=branches)


def _report_left_out(case: Case, live: Case) -> None:
    if case.out_of_service:
        counts = ", ".join(counted(n, kind) for kind, n in case.out_of_service.items())
        case.assume(f"Out of service, and left out: {counts}.")
    if dead := [number for number in case.buses if number >= 0 and number not in live.buses]:
        load = sum(load.drawn(1.0).real for load in case.loads if load.bus not in live.buses)
        case.leave_out(
            f"Left out as isolated or without supply: {counted(len(dead), 'bus')} "
            f"({listed(dead)}) with {counted(len(case.units) - len(live.units), 'unit')} and "
            f"{load * case.base_mva:.1f} MW of load."
        )


def studied_island(case: Case, machine_buses: list[int]) -> Case:
    """Islands have frequencies of their own, so a study takes the one with most machine buses."""
    found = islands(case)
    island_of = {number: index for index, island in enumerate(found) for number in island}
    machines = Counter(island_of[number] for number in set(machine_buses))
    chosen = max(range(len(found)), key=machines.__getitem__)
    if len(found) > 1:
        others = [n for n in case.buses if n >= 0 and island_of[n] != chosen]
        case.leave_out(
            f"The grid is in {len(found)} islands. The study covers the one with the most "
            f"machines, and leaves out {counted(len(others), 'bus')} ({listed(others)}); the "
            "counts and losses cover all."
        )
    return part(case, set(found[chosen]))
