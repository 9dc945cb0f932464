"""From units to nodes: one classical machine for each bus, on the system base."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.grids.case import SMALLEST_BASE, Case, Unit, counted, listed
from neuralpi.grids.dynamics import Dynamics, Rotor

# Usual values for a large unit, on its rating.
_DEFAULT_H, _DEFAULT_D, _DEFAULT_REACTANCE = 4.0, 2.0, 0.3
_PLACEHOLDER_REACTANCE = 1.0  # what PSS/E writes where no reactance was entered
_INFINITE_BUS_H = 1000.0
_CONDENSER_SHARE = 0.05


@dataclass(frozen=True)
class Machines:
    """An entry for each node. `energy` is H in s and `damping` is D, both on the system base.

    `cost` multiplies the square of a change in power; only its ratios between nodes matter.
    """

    bus: list[int]
    energy: np.ndarray
    damping: np.ndarray
    reactance: np.ndarray
    capacity: np.ndarray
    cost: np.ndarray


def apply_models(case: Case, dynamics: Dynamics, source: str | None) -> None:
    """Mark the units that `dynamics`, read from `source`, shows to be inverters or machines."""
    keys = {(unit.bus, unit.name): unit for unit in case.units}
    for key, unit in keys.items():
        unit.inverter = key not in dynamics.rotors and (unit.inverter or key in dynamics.inverters)
    if source and not keys.keys() & (dynamics.rotors.keys() | dynamics.inverters):
        raise InputError(
            f"{source}: has no model for any unit in service of {case.path.name}. "
            "Check that the two files belong together."
        )
    if unused := [f"{bus} '{name}'" for bus, name in dynamics.rotors if (bus, name) not in keys]:
        case.assume(f"Machine data for no unit in service is left out: {listed(unused)}.")


def merged_machines(case: Case, dynamics: Dynamics, generation: dict[int, complex]) -> Machines:
    """`generation` is the solved output of each bus."""
    units = sorted((unit for unit in case.units if not unit.inverter), key=lambda unit: unit.bus)
    buses, node = np.unique([unit.bus for unit in units], return_inverse=True)
    _check_network(case, buses.tolist())
    _report_merging(case, units)
    filling = _Filling(case, generation)
    energy, damping, reactance = np.array(
        [filling.on_system_base(u, dynamics.rotors.get((u.bus, u.name))) for u in units]
    ).T
    capacity = np.array([filling.capacity(unit) for unit in units])
    filling.report()
    return Machines(
        buses.tolist(),
        energy=np.bincount(node, energy),
        damping=np.bincount(node, damping),
        reactance=1 / np.bincount(node, 1 / reactance),
        capacity=np.bincount(node, capacity),
        cost=1 / np.bincount(node, 1 / _costs(case, units, capacity)),
    )


def _check_network(case: Case, buses: list[int]) -> None:
    if len(buses) < 2:
        found = f"only bus {buses[0]} has" if buses else "no bus has"
        raise InputError(
            f"{case.path}: {found} a synchronous unit in service, and that is no network to "
            "control. Import a case with units at two or more connected buses."
        )


def _report_merging(case: Case, units: list[Unit]) -> None:
    if inverters := [unit for unit in case.units if unit.inverter]:
        power = sum(unit.power.real for unit in inverters) * case.base_mva
        case.assume(
            f"Inverter plants and other units with no rotor ({len(inverters)}, with {power:.0f} "
            f"MW) inject a constant current, have no inertia and are not controlled: "
            f"{listed(unit.label for unit in inverters)}."
        )
    buses = [unit.bus for unit in units]
    if shared := sorted({a for a, b in pairwise(buses) if a == b}):
        case.assume(f"The machines of one bus swing together, as one node: bus {listed(shared)}.")


class _Filling:
    """Fills the gaps in the units' data, and says which were filled how."""

    def __init__(self, case: Case, generation: dict[int, complex]) -> None:
        self.case = case
        units = Counter(unit.bus for unit in case.units)
        self.mean_output = {bus: abs(generation[bus]) / count for bus, count in units.items()}
        self.filled: dict[str, list[str]] = defaultdict(list)

    def note(self, unit: Unit, what: str) -> None:
        self.filled[what].append(unit.label)

    def on_system_base(self, unit: Unit, rotor: Rotor | None) -> tuple[float, float, float]:
        """H, D and the reactance up to the bus."""
        # Many cases leave the rating at 100 MVA. Given data refers to that, but defaults cannot.
        size = max(unit.rating, unit.capacity, self.mean_output[unit.bus])
        if rotor is None:
            self.note(unit, f"No dynamic data, so H = {_DEFAULT_H:g} s")
            energy = _DEFAULT_H * size
        elif not rotor.inertia_constant:
            self.note(unit, f"H = 0 marks an infinite bus, which gets H = {_INFINITE_BUS_H:g} s")
            energy = _INFINITE_BUS_H * size
        else:
            energy = rotor.inertia_constant * unit.rating
        damping = rotor.damping * unit.rating if rotor else 0.0
        if not damping:
            self.note(unit, f"No damping, which the guarantees need, so D = {_DEFAULT_D:g} p.u.")
        given = (rotor.reactance if rotor else None) or unit.source_reactance
        if rotor is None and given == _PLACEHOLDER_REACTANCE:
            given = None
        if not given:
            self.note(unit, f"No transient reactance, so X'd = {_DEFAULT_REACTANCE:g} p.u.")
        elif not rotor:
            self.note(unit, "No dynamic data, so the source reactance ZX stands for X'd")
        reactance = given / unit.rating if given else _DEFAULT_REACTANCE / size
        reactance += unit.step_up_reactance / unit.rating
        return energy, damping or _DEFAULT_D * size, max(reactance, SMALLEST_BASE)

    def capacity(self, unit: Unit) -> float:
        if unit.capacity < SMALLEST_BASE:
            self.note(unit, f"No real power, as of a condenser, so {_CONDENSER_SHARE:.0%} capacity")
            return _CONDENSER_SHARE * unit.rating
        if unit.capacity != unit.max_power:
            self.note(
                unit,
                "Maximum power unstated or exceeded, so capacity is the rating or the output",
            )
        return unit.capacity

    def report(self) -> None:
        for what, labels in self.filled.items():
            self.case.assume(f"{what}, for {counted(len(labels), 'unit')}: {listed(labels)}.")
        if any(" = " in what for what in self.filled):
            self.case.assume("Assumed values are on the largest of rating, capacity and output.")


def _costs(case: Case, units: list[Unit], capacity: np.ndarray) -> np.ndarray:
    given = np.array([unit.cost or 0.0 for unit in units])
    if not given.any():
        case.assume("No unit has a strictly convex cost, so effort is shared by capacity.")
        return 1 / capacity
    if lacking := [unit.label for unit in units if not unit.cost]:
        case.assume(
            "Units with no strictly convex cost take the same share of their capacity as the "
            f"median unit that has one: {listed(lacking)}."
        )
    case.assume("Cost weights follow the curvature of the costs; linear terms are left out.")
    return np.where(given > 0, given, np.median((given * capacity)[given > 0]) / capacity)
