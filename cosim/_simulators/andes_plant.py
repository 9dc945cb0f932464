"""A full power network in ANDES as the plant."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim._occurrences import Occurrences, Stimulus
from cosim._plant import PlantInfo
from cosim._simulators.andes_case import Case, andes_log, load_case
from cosim._simulators.andes_modes import modes_note
from cosim._simulators.andes_nodes import Nodes, machines_of
from cosim._simulators.refusals import refuse_unsupported, table_name
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, import_extra
from neuralpi.common.graphs import pieces
from neuralpi.scenarios.draws import first_sample_at, random_stream, validation_scenarios
from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.schema import Study
from neuralpi.study.simulators import AndesPlant
from neuralpi.systems.signals import Signals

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
    refuse_unsupported(study, "ANDES", supported=["validation.stress.line_outages"])
    if isinstance(plant, PlatoonPlant):
        raise InputError(f'{table}.kind: ANDES simulates grids. For a platoon, give "sumo".')
    case = load_case(config.case, config.dyr)
    buses = _node_buses(study, config, case)
    _lines_to_open(study, case.system, 1)
    notes = [*case.notes, *_notes(config, buses, Nodes(case, buses, config.action == "governor"))]
    if isinstance(plant, GridPlant):
        if plant.frequency != case.frequency:
            raise InputError(
                f"plant.frequency: is {plant.frequency:g} Hz, but {config.case.name} runs at "
                f"{case.frequency:g} Hz. Give the case that the study was imported from."
            )
        notes.append(modes_note(plant, case.system))
    steps, when = np.any(study.scenarios.load_step), study.validation.stress.fault_time
    info = PlantInfo(
        nodes=len(buses),
        edges=0,
        signals=Signals(tuple(f"bus {bus}" for bus in buses), "frequency", "Hz", "p.u."),
        max_lanes=1,
        varies=bool(steps or len(config.trip) > 1 or study.validation.stress.line_outages),
        notes=tuple(notes),
        has_own_controls=True,
        least_timeout=120.0,  # each scenario begins by loading the case
        model=f"The full network {config.case.name} in ANDES",
        stimuli=tuple(
            Stimulus(f"trip of bus {bus}", f"{_output(case, bus):.4g} MW, at {when:g} s", "trips")
            for bus in dict.fromkeys(config.trip)
        ),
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


def _notes(config: AndesPlant, buses: list[str], nodes: Nodes) -> list[str]:
    notes = ["Actions are power injected at the machines' buses."]
    if config.action == "governor":
        notes = ["Actions move the governors' power references."]
        if bare := [bus for bus, injects in zip(buses, nodes.injects, strict=True) if injects]:
            notes.append(f"These buses have no governor and act by injection: {', '.join(bare)}.")
    if config.trip:
        notes.append(
            f"Scenarios trip the machines of these buses in turn: {', '.join(config.trip)}. "
            "A tripped node reads the mean frequency of the machines that are left and still "
            "passes messages on. Its action has no effect, but counts in the costs."
        )
    return notes


def _lines_to_open(study: Study, system: Any, number: int) -> list[Any]:
    """Lines drawn for a scenario, among those whose loss cuts no bus off."""
    wanted, lines = study.validation.stress.line_outages, system.Line
    if not wanted:
        return []
    ends = np.array([system.Bus.idx2uid(lines.bus1.v), system.Bus.idx2uid(lines.bus2.v)]).T + 1
    closed = lines.ue.v > 0
    islands, chosen = len(pieces(system.Bus.n, ends[closed].tolist())), []
    for line in random_stream(study.seed, "outages", number).permutation(np.flatnonzero(closed)):
        closed[line] = False
        if len(pieces(system.Bus.n, ends[closed].tolist())) > islands:
            closed[line] = True
            continue
        chosen.append(lines.idx.v[line])
        if len(chosen) == wanted:
            return chosen
    raise InputError(
        f"validation.stress.line_outages: only {len(chosen)} lines can trip before the network "
        f"splits. Give at most {len(chosen)}."
    )


class AndesGrid:
    """One scenario at a time, each in a newly loaded system, so that none affects the next."""

    def __init__(self, source: AndesSource, case: Path, dyr: Path | None = None) -> None:
        self._source, self._files = source, (case, dyr)
        self._sample_time = source.study.controller.sample_time
        self._steps = math.ceil(self._sample_time / source.config.max_step - 1e-9)
        fault_time = source.study.validation.stress.fault_time
        self._fault_sample = first_sample_at(fault_time, self._sample_time)
        self.y, self.eta = np.zeros((1, source.info.nodes)), np.zeros((1, 0))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        (self._number,) = numbers
        study, buses = self._source.study, self._source.buses
        case = load_case(*self._files)
        self._system = case.system
        self._nodes = Nodes(case, buses, self._source.config.action == "governor")
        self._scenario = validation_scenarios(study, len(buses), [self._number])
        base = study.plant.base_mva if isinstance(study.plant, GridPlant) else None
        self._to_system_base = base / case.system.config.mva if base else 1.0
        # A slipped pole is a whole turn more than at rest; wide grids start beyond half a turn.
        self._slip_angle = self._nodes.angle_spread() + 2 * np.pi
        self._slipped = False
        self.failures, self.occurrences = {}, Occurrences(1)
        self.y[0] = self._nodes.frequencies()

    def step(self, sample: int, u: Array) -> None:
        if self.failures or self._slipped:
            return
        load = self._scenario.load[0] * (sample >= self._scenario.load_sample)
        self.occurrences.hold("load_step", sample, load)
        steps = [self._sample_time / self._steps] * self._steps
        with andes_log() as log, np.errstate(all="ignore"):
            if sample == self._fault_sample and self._trip():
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

    def _trip(self) -> bool:
        """Take out this scenario's machines and lines, and say whether there were any."""
        trip, tds = self._source.config.trip, self._system.TDS
        lines = _lines_to_open(self._source.study, self._system, self._number)
        if trip:
            self._nodes.trip(bus := trip[(self._number - 1) % len(trip)])
            self.occurrences.hold(f"trip of bus {bus}", self._fault_sample, 1)
        for line in lines:
            self._system.set_status("Line", line, 0)
            self.occurrences.count("line_outages", 1)
            self.occurrences.move(self._fault_sample)
        if trip or lines:
            tds.custom_event = True
            tds.do_switch()
        return bool(trip or lines)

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
