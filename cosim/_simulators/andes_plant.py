"""A full power network in ANDES as the plant."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim._events import Player
from cosim._occurrences import Occurrences, Stimulus
from cosim._plant import PlantInfo
from cosim._simulators.andes_case import Case, andes_log, load_case
from cosim._simulators.andes_modes import modes_note
from cosim._simulators.andes_nodes import Nodes, machines_of
from cosim._simulators.andes_variables import VariableReader, offered
from cosim._simulators.refusals import refuse_detail, table_name
from cosim._simulators.targets import SimulatorTargets
from cosim._variables import Variables, among
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, import_extra
from neuralpi.common.graphs import Graph
from neuralpi.scenarios.places import Places
from neuralpi.scenarios.plan import Plan
from neuralpi.scenarios.planning import plan_of
from neuralpi.study.native_plants import GridPlant
from neuralpi.study.schema import Study
from neuralpi.study.simulators import AndesPlant
from neuralpi.systems.plants import gaps_of, lines_of
from neuralpi.systems.signals import Signals, base_mva_of

_MANY_SCENARIOS = 30
_HALVINGS = 6  # how often a step that does not converge is split before the scenario fails


@dataclass(eq=False)
class AndesSource:
    study: Study
    config: AndesPlant
    buses: list[str]
    info: PlantInfo
    files: dict[str, Path]

    def open(self, folder: Path) -> "AndesGrid":
        return AndesGrid(self, *(folder / name for name in self.files))


def andes_source(study: Study, config: AndesPlant) -> AndesSource:
    """Load the case once, so that whatever is wrong with it is found before the campaign."""
    import_extra("andes", "andes")
    table, plant = table_name(study), study.plant
    refuse_detail(study, "ANDES")
    if gaps_of(study):
        raise InputError(f'{table}.kind: ANDES simulates grids. For a platoon, give "sumo".')
    case = load_case(config.case, config.dyr)
    buses = _node_buses(study, config, case)
    signals = Signals(tuple(f"bus {bus}" for bus in buses), "frequency", "Hz", "p.u.")
    targets = SimulatorTargets("ANDES", signals, _lines(case.system), _units(case.system, buses))
    plan = plan_of(study, targets, stressed=True)
    _refuse_misfits(study, plan, len(targets.units("")))
    notes = [
        *case.notes,
        *_notes(config, plan, buses, Nodes(case, buses, config.action == "governor")),
    ]
    if isinstance(plant, GridPlant):
        if plant.frequency != case.frequency:
            raise InputError(
                f"plant.frequency: is {plant.frequency:g} Hz, but {config.case.name} runs at "
                f"{case.frequency:g} Hz. Give the case that the study was imported from."
            )
        notes.append(modes_note(plant, case.system))
    when = study.validation.stress.fault_time
    info = PlantInfo(
        nodes=len(buses),
        edges=0,
        signals=signals,
        max_lanes=1,
        varies=plan.of_plant().is_drawn or len(config.trip) > 1,
        plan=plan,
        notes=tuple(notes),
        has_own_controls=True,
        least_timeout=120.0,  # each scenario begins by loading the case
        model=f"The full network {config.case.name} in ANDES",
        stimuli=tuple(
            Stimulus(f"trip of bus {bus}", f"{_output(case, bus):.4g} MW, at {when:g} s", "trips")
            for bus in dict.fromkeys(config.trip)
        ),
        variables=Variables.of(study, among(offered(case.system), "the case in ANDES")),
        base_mva=case.system.config.mva,
    )
    if info.varies and (study.validation.scenarios or math.inf) > _MANY_SCENARIOS:
        logging.getLogger(__name__).warning(
            "ANDES takes about as long as the scenarios last, so this many may take hours. "
            "Set validation.scenarios to 10 or fewer for a first verdict."
        )
    files = {f"case{config.case.suffix.lower()}": config.case}
    return AndesSource(
        study, config, buses, info, files | ({"case.dyr": config.dyr} if config.dyr else {})
    )


def _output(case: Case, bus: str) -> float:
    """What the machines at a bus generate at rest, in MW."""
    machines = [one.idx for one in machines_of(case.system) if one.bus == bus]
    return float(np.sum(case.system.SynGen.get("p0", machines, "v")) * case.system.config.mva)


def _node_buses(study: Study, config: AndesPlant, case: Case) -> list[str]:
    table, plant = table_name(study), study.plant
    in_service = {machine.bus for machine in machines_of(case.system)}
    known = [bus for bus in case.ports if bus in in_service]
    grid = plant if isinstance(plant, GridPlant) else None
    buses = config.bus or (grid and grid.bus) or known
    listing = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    for key, named in (
        (f"{table}.bus" if config.bus else "plant.bus", buses),
        (f"{table}.trip", config.trip),
    ):
        if missing := [bus for bus in named if bus not in in_service]:
            raise InputError(
                f"{key}: ANDES finds no synchronous machine in service at bus {missing[0]} of "
                f"{config.case.name}. Name buses that have one: {listing}."
            )
    if grid and len(buses) != grid.nodes:
        raise InputError(
            f"{table}.bus: {config.case.name} has machines at {len(buses)} buses, but the plant "
            f"has {grid.nodes} nodes. Give the bus of each node."
        )
    if config.trip and len(known) == 1:
        raise InputError(f"{table}.trip: would leave no machine in service. Remove it.")
    return buses


def _notes(config: AndesPlant, plan: Plan, buses: list[str], nodes: Nodes) -> list[str]:
    notes = ["Actions are power injected at the machines' buses."]
    if config.action == "governor":
        notes = ["Actions move the governors' power references."]
        if bare := [bus for bus, injects in zip(buses, nodes.injects, strict=True) if injects]:
            notes.append(f"These buses have no governor and act by injection: {', '.join(bare)}.")
    if config.trip:
        notes.append(
            f"Scenarios trip the machines of these buses in turn: {', '.join(config.trip)}."
        )
    if plan.changes_port("online"):
        notes.append(
            "A tripped node reads the mean frequency of the machines that are left and still "
            "passes messages on. Its action has no effect, but counts in the costs."
        )
    return notes


def _lines(system: Any) -> Places:
    """Those that are in service."""
    lines, buses = system.Line, system.Bus
    closed = np.flatnonzero(lines.ue.v > 0)
    heads, tails = (np.array(buses.idx2uid(end.v))[closed] for end in (lines.bus1, lines.bus2))
    names, bus_names = [str(lines.idx.v[i]) for i in closed], [str(bus) for bus in buses.idx.v]
    return Places.of("line_up", names, graph=Graph(buses.n, heads, tails), node_names=bus_names)


def _units(system: Any, nodes: list[str]) -> Places:
    """The buses that have machines, with the nodes' first."""
    buses = list(dict.fromkeys([*nodes, *(machine.bus for machine in machines_of(system))]))
    return Places.of("online", [f"bus {bus}" for bus in buses], node_names=buses)


def _refuse_misfits(study: Study, plan: Plan, units: int) -> None:
    for event in plan.events:
        if event.kind == "trip" and (event.count or (0, len(event.places)))[1] >= units:
            raise InputError(f"{event.key}: would leave no machine in service. Trip fewer.")
    events = [*study.events, *(event for case in study.cases for event in case.events)]
    names_lines = any(not isinstance(line, str) for event in events for line in event.lines or [])
    if names_lines and lines_of(study):
        raise InputError(
            "events: the lines of [plant] join its machines, and are not those of ANDES's network. "
            'Draw the outage with a count, or give ANDES\'s names, as in lines = ["Line_3"].'
        )


class AndesGrid:
    """One scenario at a time, each in a newly loaded system, so that none affects the next."""

    def __init__(self, source: AndesSource, case: Path, dyr: Path | None = None) -> None:
        self._source, self._files = source, (case, dyr)
        self._sample_time = source.study.controller.sample_time
        self._steps = math.ceil(self._sample_time / source.config.max_step - 1e-9)
        self.y, self.eta = np.zeros((1, source.info.nodes)), np.zeros((1, 0))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        study, buses = self._source.study, self._source.buses
        case = load_case(*self._files)
        self._system = case.system
        self._nodes = Nodes(case, buses, self._source.config.action == "governor")
        assert self._source.info.plan
        self._player = Player(plan := self._source.info.plan.of_plant(), numbers)
        self._switched = {port: plan.defaults[port] for port in ("line_up", "online")}
        closed = np.flatnonzero(case.system.Line.ue.v > 0)
        self._lines = [case.system.Line.idx.v[line] for line in closed]
        self._units = _units(case.system, buses).node_names or []
        base = base_mva_of(study)
        self._to_system_base = base / case.system.config.mva if base else 1.0
        # A slipped pole is a whole turn more than at rest; wide grids start beyond half a turn.
        self._slip_angle = self._nodes.angle_spread() + 2 * np.pi
        self._slipped = False
        self.variables = VariableReader(case.system, self._source.info.variables.names)
        self.failures, self.occurrences = {}, self._player.count_in(Occurrences(1))
        self.y[0] = self._nodes.frequencies()

    def step(self, sample: int, u: Array) -> None:
        if self.failures or self._slipped:
            return
        self._player.advance(sample)
        load = self._player.values["d"].ravel()
        steps = [self._sample_time / self._steps] * self._steps
        with andes_log() as log, np.errstate(all="ignore"):
            if self._switch():
                # As in ANDES's own runs, a very short step lets the voltages jump first.
                steps[:1] = 0.01 * steps[0], 0.99 * steps[0]
            self._nodes.apply(u[0] * self._to_system_base, load * self._to_system_base)
            solved = all(self._integrate(step, _HALVINGS) for step in steps)
        self._slipped = self._nodes.angle_spread() > self._slip_angle
        self.y[0] = np.nan if self._slipped else self._nodes.frequencies()
        if not solved and not self._slipped:
            self.failures[0] = (
                f"ANDES finds no solution at {float(self._system.dae.t):.4g} s, with the lowest "
                f"voltage at {self._system.Bus.v.v.min():.2f} p.u. {' '.join(list(log)[-3:])}"
            ).strip()

    def counts(self) -> dict[str, Array]:
        return {"loss_of_synchronism": np.array([float(self._slipped)])}

    def close(self) -> None:
        """ANDES holds nothing but memory."""

    def _switch(self) -> bool:
        """Put machines and lines as the events have them, and say whether any has changed."""
        before, tds = self._switched, self._system.TDS
        self._switched = now = {port: self._player.values[port].ravel() for port in before}
        lines, units = (np.flatnonzero(now[port] != before[port]) for port in now)
        for unit in units.tolist():
            self._nodes.trip(self._units[unit])
        for line in lines:
            self._system.set_status("Line", self._lines[line], int(now["line_up"][line]))
        if len(lines) or len(units):
            tds.custom_event = True
            tds.do_switch()
        return bool(len(lines) or len(units))

    def _integrate(self, step: float, halvings: int) -> bool:
        """One step of ANDES's own method. `TDS.run` would own the loop and store every state."""
        system, tds = self._system, self._system.TDS
        system.dae.t += step
        tds.h = step
        if tds.itm_step():
            system.b_update(system.exist.pflow_tds)
            return True
        system.dae.t -= step
        return halvings > 0 and all(self._integrate(step / 2, halvings - 1) for _ in range(2))
