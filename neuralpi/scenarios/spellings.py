"""From each of the ways in which a study can ask for something to happen, to `Change`s."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.scenarios.changes import Change, Operation
from neuralpi.scenarios.outages import loop_labels, spare_lines
from neuralpi.scenarios.places import NOWHERE, Places, Targets
from neuralpi.scenarios.series import read_series
from neuralpi.study.events import Event, event_names
from neuralpi.study.fmu_disturbances import Disturbance, SeriesDisturbance
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw, Setting
from neuralpi.study.schema import Study, per_node
from neuralpi.study.stress import Stress

_OPERATIONS: dict[str, Operation] = {"size": "add", "value": "set", "factor": "scale"}


class Spellings:
    """The streams that are named here fix the scenarios of every stored run."""

    def __init__(self, study: Study, targets: Targets) -> None:
        self._study, self._targets, self._nodes = study, targets, targets.nodes
        self._known: dict[str, Places] = {}

    def scenarios(self, mapping: FmuPlant | None) -> Iterator[Change]:
        """`[scenarios]`. An FMU's table may switch either part off."""
        config, nowhere = self._study.scenarios, Places.at_nodes(NOWHERE, self._nodes)
        size = per_node(config.load_step, self._nodes, key := "scenarios.load_step")
        if size.any():
            places = nowhere if mapping and mapping.loads == [] else self._targets.loads(key)
            step = Change("load_step", key, "load", places, "add", Draw(uniform=(-1, 1)))
            timed = replace(step, time=config.load_time, count=config.load_nodes)
            yield replace(timed, weights=size, stream="validation")
        if config.initial_output and not (mapping and mapping.initial_outputs == []):
            places = self._targets.initial_outputs(key := "scenarios.initial_output")
            draw = Draw(uniform=config.initial_output)
            yield Change(
                name := "initial_output", key, name, places, "set", draw, stream="validation"
            )

    def parameters(
        self, settings: Mapping[str, Setting], key: str, prefix: str = "", case: int | None = None
    ) -> Iterator[Change]:
        for name, places, value in self._targets.settings(settings, key):
            name = f"{prefix}parameter {name}"
            yield Change(name, key, "setting", places, "set", value, case=case, stream=name)

    def spread(self, fraction: float, key: str, name: str = "parameter_spread") -> Iterator[Change]:
        if fraction:
            places = self._targets.physical_parameters(key)
            draw, stream = Draw(uniform=(1 - fraction, 1 + fraction)), name.replace("_", " ")
            yield Change(name, key, "spread", places, "scale", draw, stream=stream)

    def faults(self, config: Stress | Any, table: str, prefix: str = "") -> Iterator[Change]:
        """The keys of a table that say how many lines, actuators and links fail at `fault_time`."""
        in_andes = (self._study.validation.plant or self._study.plant).kind == "andes"
        for name, kind, stream in (
            ("line_outages", "outage", "outages" if in_andes else "line outages"),
            ("failed_actuators", "actuator_failure", "stress.actuators"),
            ("lost_links", "link_failure", "stress.links"),
        ):
            if count := getattr(config, name):
                keys = {"kind": kind, "time": config.fault_time, "count": count}
                change = self._failure(Event.model_validate(keys), prefix + name, f"{table}.{name}")
                yield replace(change, stream=prefix + stream)

    def disturbance(self, config: Disturbance, index: int, table: str) -> Iterator[Change]:
        key = f"{table}.disturbances: entry {index + 1}"
        places = self._targets.variable(config.variable, key)
        change = Change(f"disturbance {index + 1}", key, "disturbance", places, "add")
        change = replace(change, stream=f"disturbance {index}")
        if isinstance(config, SeriesDisturbance):
            series = read_series(config, [config.column or config.variable])
            yield Change(change.name, key, "series", places, "set", 0.0)
            yield replace(change, time=0.0, series=series)
        elif config.kind == "random":
            change = replace(change, time=config.time, duration=config.duration)
            yield replace(change, repeated=config.size, interval=config.interval)
        elif config.kind == "ramp":
            yield replace(change, time=config.time, ramp=config.duration, amount=config.size)
        else:
            yield replace(change, time=config.time, duration=config.duration, amount=config.size)

    def trips(self, buses: list[str], time: float, key: str) -> Iterator[Change]:
        """Each is a case of its own."""
        for case, bus in enumerate(buses):
            event = Event(kind="trip", time=time, buses=[bus])
            yield replace(self._failure(event, f"trip of bus {bus}", key), case=case)

    def events(
        self, events: list[Event], key: str, prefix: str = "", case: int | None = None
    ) -> Iterator[Change]:
        for number, (event, name) in enumerate(zip(events, event_names(events), strict=True), 1):
            read = self._failure if event.is_failure else self._change
            change = read(event, prefix + name, f"{key}[{number}]")
            yield replace(change, case=case, stream=f"event {change.name}")

    def cases(self) -> Iterator[Change]:
        for index, case in enumerate(self._study.cases):
            key, prefix = f"cases[{index + 1}]", f"{case.name}: "
            if case.setpoint is not None:
                places = self._setpoints(f"{key}.setpoint", isinstance(case.setpoint, list))
                value = per_node(case.setpoint, len(places), f"{key}.setpoint")
                yield Change(f"{prefix}setpoint", key, "setting", places, "set", value, case=index)
            yield from self.parameters(case.parameters, f"{key}.parameters", prefix, index)
            yield from self.events(case.events, f"{key}.events", prefix, index)

    def _change(self, event: Event, name: str, key: str) -> Change:
        word = next((word for word in _OPERATIONS if getattr(event, word) is not None), "")
        amount: Any = getattr(event, word) if word else 1.0
        places = self._places_changed(event, key, amount)
        for what, entries in ((word, amount), ("column", event.column)):
            fits = (len(places), 1) if what == "column" else (len(places),)
            if isinstance(entries, list) and len(entries) not in fits:
                raise InputError(
                    f"{key}.{what}: has {len(entries)} entries for {len(places)} places. "
                    "Give one for each, or one for all."
                )
        _refuse_too_many(event.count, len(places), f"{key}.count", "places")
        adds = event.kind == "load" and not event.variable
        operation = _OPERATIONS[word] if word else "add" if adds else "set"
        shared = event.kind == "setpoint" if event.shared is None else event.shared
        change = Change(name, key, event.kind, places, operation, amount, event.time)
        change = replace(change, duration=event.duration, ramp=event.ramp, count=event.count)
        if event.file:
            columns = event.column or [event.variable or event.kind]
            return replace(change, series=read_series(event, columns, change.time_range[0]))
        change = replace(change, shared=shared and isinstance(amount, Draw))
        if event.interval:
            return replace(change, amount=1.0, repeated=amount, interval=event.interval)
        return change

    def _places_changed(self, event: Event, key: str, amount: Any) -> Places:
        if event.kind == "setpoint":
            differs = event.nodes or event.count or isinstance(amount, list)
            differs = differs or event.shared is False or len(event.column or []) > 1
            places = self._setpoints(key, bool(differs))
        elif event.variable:
            places = self._targets.variable(event.variable, f"{key}.variable")
        else:
            places = self._once("load", partial(self._targets.loads, key))
        if event.nodes and len(places) != self._nodes:
            raise InputError(
                f"{key}.nodes: '{event.variable}' has {len(places)} entries, and not one for each "
                f"node. Name the entries themselves, as in '{places.names[0]}'."
            )
        return places.only(places.find(event.nodes, f"{key}.nodes")) if event.nodes else places

    def _setpoints(self, key: str, differs: bool) -> Places:
        setpoint, unit = self._study.controller.setpoint, self._targets.output_unit
        if isinstance(setpoint, list):
            return Places.at_nodes("y_ref", self._nodes, unit)
        if differs and self._nodes > 1:
            raise InputError(
                f"{key}: sets the nodes' set points apart, but they share one. Give "
                f"controller.setpoint as a list of {self._nodes}, as in [{setpoint:g}, ...]."
            )
        return Places.of("y_ref", ["the set point"], unit)

    def _failure(self, event: Event, name: str, key: str) -> Change:
        places = every = self._once(event.kind, partial(self._able_to_fail, event.kind, key))
        word = next((w for w in ("nodes", "lines", "links", "buses") if getattr(event, w)), "")
        chosen, count, loops = list(range(len(every))), event.count, None
        if word == "buses":
            buses = Places.of(NOWHERE, every.node_names or every.names)
            chosen = buses.find(event.buses or [], f"{key}.buses")
        elif word:
            among = every if word != "nodes" else every.only(chosen[: self._nodes])
            chosen = among.find(getattr(event, word), f"{key}.{word}")
        places, count = (every.only(chosen), count) if word else (every, count or (1, 1))
        spare, noun = len(places), {"outage": "lines", "link_failure": "links"}.get(event.kind)
        if count and event.kind == "outage" and every.graph:
            loops = loop_labels(every.graph, count[1])[chosen]
            spare = spare_lines(loops, count[1])
            noun = "lines that can trip without islanding a part of the network"
        _refuse_too_many(count, spare, key, noun or "that the plant has")
        change = Change(name, key, event.kind, places, "scale", 0.0, event.time, event.duration)
        return replace(change, count=count, loops=loops)

    def _able_to_fail(self, kind: str, key: str) -> Places:
        if kind == "actuator_failure":
            return Places.at_nodes("available", self._nodes)
        if kind != "link_failure":
            return self._targets.lines(key) if kind == "outage" else self._targets.units(key)
        if not (links := links_of(self._study)):
            raise InputError(f"{key}: this controller's nodes exchange no messages. Remove it.")
        return Places.at_edges("link_up", "link", Graph.from_pairs(self._nodes, links))

    def _once(self, kind: str, find: Callable[[], Places]) -> Places:
        """A table of incidents asks for the same places in every row."""
        if kind not in self._known:
            self._known[kind] = find()
        return self._known[kind]


def has_loads(study: Study) -> bool:
    """Whether anything in the study acts on the loads of the nodes."""
    events = [*study.events, *(event for case in study.cases for event in case.events)]
    is_stated = any(event.kind == "load" and not event.variable for event in events)
    return is_stated or bool(np.any(study.scenarios.load_step))


def links_of(study: Study) -> list[tuple[int, int]]:
    config = study.controller
    return config.communication or [] if config.design == 2 and config.kind != "none" else []


def _refuse_too_many(count: tuple[int, int] | None, most: int, key: str, noun: str) -> None:
    if count and count[1] > most:
        raise InputError(f"{key}: {count[1]} is more than the {most} {noun}. Give at most {most}.")
