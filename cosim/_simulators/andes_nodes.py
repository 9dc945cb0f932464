"""The controller's nodes in an ANDES system: what each measures, and how it acts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim._simulators.andes_case import Case
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError

# The input that moves each governor's steady power one to one, and the droop to scale it by.
# Neither input serves all: TGOV1 divides paux0 by its droop, and IEEEG1 and HYGOV ignore pref0.
_REFERENCES: dict[str, tuple[str, str | None]] = {
    **dict.fromkeys(
        ("TG2", "TGOV1", "TGOV1DB", "TGOV1N", "TGOV1NDB", "IEESGO", "GAST"), ("pref0", None)
    ),
    "IEEEG1": ("paux0", None),
    "HYGOV": ("paux0", "R"),
    "HYGOVDB": ("paux0", "R"),
}


@dataclass(frozen=True)
class Machine:
    """A synchronous machine in service."""

    idx: Any
    bus: str
    inertia: float
    rating: float
    speed_address: int
    angle_address: int


@dataclass(frozen=True, eq=False)
class _Reference:
    """One governor's input: `values[position]` is `rest` plus `gain` times its node's action."""

    node: int
    values: Array
    position: int
    rest: float
    gain: float


def machines_of(system: Any) -> list[Machine]:
    return [
        Machine(idx, str(model.bus.v[k]), model.M.v[k], model.Sn.v[k], speed, angle)
        for model in system.SynGen.models.values()
        for k, (idx, speed, angle) in enumerate(
            zip(model.idx.v, model.omega.a, model.delta.a, strict=True)
        )
        if model.ue.v[k]
    ]


class Nodes:
    """The machines at each of `buses`, as one node. Powers are on ANDES's system base."""

    def __init__(self, case: Case, buses: list[str], through_governors: bool) -> None:
        self._case, self._buses = case, buses
        self._machines = machines_of(case.system)
        self._speeds = np.array([machine.speed_address for machine in self._machines])
        self._angles = np.array([machine.angle_address for machine in self._machines])
        self._inertia = np.array([machine.inertia for machine in self._machines])
        at_node = np.array(buses)[:, None] == np.array([machine.bus for machine in self._machines])
        self._weights = at_node * self._inertia
        self._ports = np.array([case.ports[bus] for bus in buses])
        self._alive = np.ones(len(buses))
        self._references = self._find_references() if through_governors else []
        self.injects = np.ones(len(buses), dtype=bool)
        """Which nodes act by injection."""
        self.injects[[reference.node for reference in self._references]] = False

    def frequencies(self) -> Array:
        """Each node's rotor speed in Hz, as the mean over its machines, weighted by inertia."""
        speeds = self._case.system.dae.x[self._speeds]
        return self._case.frequency * (self._weights @ speeds) / self._weights.sum(axis=1)

    def angle_spread(self) -> float:
        """The widest angle between two rotors in service, in rad."""
        return float(np.ptp(self._case.system.dae.x[self._angles[self._inertia > 0]]))

    def apply(self, action: Array, load: Array) -> None:
        action = action * self._alive
        self._case.system.PQ.Ppf.v[self._ports] = load - action * self.injects
        for each in self._references:
            each.values[each.position] = each.rest + each.gain * action[each.node]

    def trip(self, bus: str) -> None:
        """Take a bus's machines out. Its node then cannot act, and reads the system's frequency."""
        for position, machine in enumerate(self._machines):
            if machine.bus == bus:
                self._case.system.set_status("SynGen", machine.idx, 0)
                self._inertia[position] = 0.0
        if bus in self._buses:
            node = self._buses.index(bus)
            self._weights[node], self._alive[node] = self._inertia, 0.0

    def _find_references(self) -> list[_Reference]:
        """The governors of each node, which share its action by their machines' ratings."""
        governors = {
            machine: (model, position)
            for model in self._case.system.TurbineGov.models.values()
            for position, machine in enumerate(model.syn.v)
            if model.ue.v[position]
        }
        references = []
        for node, bus in enumerate(self._buses):
            governed = [m for m in self._machines if m.bus == bus and m.idx in governors]
            total = sum(machine.rating for machine in governed)
            references += [
                _reference(node, *governors[machine.idx], share=machine.rating / total)
                for machine in governed
            ]
        return references


def _reference(node: int, governor: Any, position: int, share: float) -> _Reference:
    if governor.class_name not in _REFERENCES:
        raise InputError(
            f"The reference of a {governor.class_name} governor cannot be moved. "
            'Set action = "injection".'
        )
    name, droop = _REFERENCES[governor.class_name]
    values = getattr(governor, name).v
    gain = share * (getattr(governor, droop).v[position] if droop else 1.0)
    return _Reference(node, values, position, values[position], gain)
