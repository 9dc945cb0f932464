"""Units at buses of type 1, which PSS/E leaves out and some other programs count."""

import numpy as np

from neuralpi.grids.admittance import AcNetwork
from neuralpi.grids.case import BALANCED_MVA, BusKind, Case, Unit, listed
from neuralpi.grids.islands import with_impedances

_SOLVED_SHARE = 0.75
"""Of the other buses that the stored voltages must balance: our DC terminals are approximate."""


def settle_units(case: Case) -> None:
    """Leave them out, unless the stored voltages are a solution in which they generate."""
    units = [unit for unit in case.units if case.buses[unit.bus].kind == BusKind.LOAD]
    if not units:
        return
    labels = listed(unit.label for unit in units)
    if _stored_state_counts(case, units):
        case.assume(
            f"Units at buses of type 1 are counted, as the stored voltages show them generating: "
            f"{labels}."
        )
        return
    case.units = [unit for unit in case.units if case.buses[unit.bus].kind != BusKind.LOAD]
    megawatts = sum(unit.power.real for unit in units) * case.base_mva
    case.leave_out(
        f"Units at buses of type 1 are left out with their {megawatts:.1f} MW, as in PSS/E: "
        f"{labels}. To count one, give its bus type 2."
    )


def _stored_state_counts(case: Case, units: list[Unit]) -> bool:
    buses = list(case.buses.values())
    stored = np.array([bus.voltage for bus in buses])
    with np.errstate(all="ignore"):
        network = AcNetwork(with_impedances(case))
        counted = network.mismatch(stored) * case.base_mva
    left_out = counted + network.generation * case.base_mva
    theirs = np.isin(network.numbers, [unit.bus for unit in units])
    others = ~theirs & [bus.kind in (BusKind.LOAD, BusKind.GENERATOR) for bus in buses]
    balanced = abs(counted[others].real) < BALANCED_MVA
    is_solved = np.ptp(np.angle(stored)) > 0 and balanced.sum() >= _SOLVED_SHARE * len(balanced)
    return bool(is_solved and abs(counted[theirs]).sum() < abs(left_out[theirs]).sum() / 2)
