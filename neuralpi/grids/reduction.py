"""Kron reduction of a solved case to the internal nodes of its machines."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from neuralpi.common.errors import InputError
from neuralpi.grids.admittance import AcNetwork
from neuralpi.grids.case import Case
from neuralpi.grids.machines import Machines
from neuralpi.grids.power_flow import PowerFlow

_COLUMNS_AT_ONCE = 256  # bounds the memory that a large case takes


@dataclass(frozen=True)
class Reduction:
    """Rotor angles in rad, and the symmetric matrix of E_i E_j |Y_ij| with a zero diagonal."""

    angle: np.ndarray
    coupling: np.ndarray


def reduce(island: Case, flow: PowerFlow, machines: Machines) -> Reduction:
    network = AcNetwork(island)
    voltage = np.array([flow.voltage[number] for number in network.numbers])
    at = np.array([network.index[number] for number in machines.bus])
    # What is left over at a bus without a unit is the reactive power of a DC or FACTS terminal.
    supplied = np.array([flow.generation[number] for number in network.numbers])
    has_unit = np.isin(network.numbers, [unit.bus for unit in island.units])
    shunts = np.conj(network.drawn(voltage) - supplied * ~has_unit) / abs(voltage) ** 2
    inner = 1 / (1j * machines.reactance)
    shunts[at] += inner
    try:
        factors = splu((network.matrix + diags_array(shunts)).tocsc())
    except RuntimeError:
        raise _degenerate(island) from None
    impedance = np.empty((len(at), len(at)), complex)
    for first in range(0, len(at), _COLUMNS_AT_ONCE):
        block = slice(first, first + _COLUMNS_AT_ONCE)
        unit_currents = np.equal.outer(np.arange(len(voltage)), at[block]).astype(complex)
        impedance[:, block] = factors.solve(unit_currents)[at]
    power = _machine_power(island, network, supplied)[at]
    emf = voltage[at] + np.conj(power / voltage[at]) / inner
    coupling = np.outer(abs(emf * inner), abs(emf * inner)) * abs(impedance)
    if not np.isfinite(coupling).all():
        raise _degenerate(island)
    np.fill_diagonal(coupling, 0)
    island.assume(
        "Loads are impedances at their solved voltage. The reduced lines are lossless, with "
        "b = E_i E_j |Y_ij|, and each machine's power is what they carry at its rotor angle."
    )
    angle = _unwrapped(network, voltage)[at] + np.angle(emf / voltage[at])
    # Phase shifters make the two directions differ a little.
    return Reduction(
        angle - np.average(angle, weights=machines.energy), (coupling + coupling.T) / 2
    )


def _machine_power(case: Case, network: AcNetwork, supplied: np.ndarray) -> np.ndarray:
    """Inverters keep their real power, and share a bus's unscheduled reactive power by rating."""
    inverters = [unit for unit in case.units if unit.inverter]
    rating = network.at_buses((unit.bus, unit.rating) for unit in case.units).real
    share = network.at_buses((unit.bus, unit.rating) for unit in inverters).real
    share /= np.where(rating > 0, rating, 1)
    scheduled = network.at_buses((unit.bus, unit.power) for unit in inverters)
    return supplied - scheduled - 1j * share * (supplied - network.generation).imag


def _unwrapped(network: AcNetwork, voltage: np.ndarray) -> np.ndarray:
    """Bus angles followed along the branches, since a wide grid can span more than a turn."""
    order, parent = breadth_first_order(abs(network.matrix), 0, directed=False)
    angle = np.angle(voltage)
    for bus in order[1:]:
        angle[bus] = angle[parent[bus]] + np.angle(voltage[bus] / voltage[parent[bus]])
    return angle


def _degenerate(case: Case) -> InputError:
    return InputError(
        f"{case.path}: the network cannot be reduced, because its reactances cancel. "
        "Check the series capacitors, the shunts and the machines' reactances."
    )
