"""What every format is made from: a system's ports, and the trace of its step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from export._terminals import Terminal
from neuralpi.runs.law_storage import flatten_law
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.system import Port, Ports, trace_step
from neuralpi.tracing.symbols import SYMBOLS
from neuralpi.tracing.trace import Trace

_ORDER = ("y", "y_ref", "s", "eta", "message_in", "u", "w", "s_next", "message_out")
"""Programs may count on the places of these ports. Any other comes after them."""


@dataclass(frozen=True, eq=False)
class Block:
    """The controller of the whole network. `NodeBlock` is one node's share of it."""

    law: ControlLaw
    metadata: Mapping[str, Any]

    @property
    def name(self) -> str:
        return "controller"

    @property
    def inputs(self) -> Ports:
        measured = replace(self.law.inputs["y"], meaning=f"Measured {self.metadata['output']}")
        return self.law.inputs | {"y": measured}

    @property
    def outputs(self) -> Ports:
        return self.law.outputs

    @property
    def states(self) -> Ports:
        return self.law.states

    @cached_property
    def step(self) -> Trace:
        """From `arguments` to `results`."""
        return at_full_width(trace_step(self.law).outputs, self.results)

    @cached_property
    def preview(self) -> Trace:
        """The outputs before the first sample: those of a step that leaves the state as it is."""
        return at_full_width(self.step.outputs, self.outputs)

    @cached_property
    def weights(self) -> dict[str, Any]:
        """The law's arrays, under names such as `law.p.slopes`."""
        return flatten_law(self.law)[1]

    @cached_property
    def signals(self) -> Ports:
        """In the order of a C `Controller`'s members and of an FMU's variables."""
        return self.inputs | self.outputs | self.states

    @property
    def arguments(self) -> Ports:
        """What a step takes: the inputs, and each state X."""
        return _in_order(self.inputs | self.states)

    @property
    def results(self) -> Ports:
        """What a step gives: the outputs, and each X_next."""
        return _in_order(self.outputs | {f"{name}_next": x for name, x in self.states.items()})

    def numbers(self, port: str) -> list[int]:
        """Which entries of the whole controller's port, counted from 1, the block has."""
        return list(range(1, self.signals[port].size + 1)) if port in self.signals else []

    def is_scalar(self, port: str) -> bool:
        """Whether it is one number for the whole block, and has no index in C or in an FMU."""
        return self.signals[port].nodes is None and self.signals[port].size == 1

    def variables(self, port: str) -> list[str]:
        """What an FMU calls the port's entries."""
        if self.is_scalar(port):
            return [port]
        return [entry_name(port, index) for index in range(self.signals[port].size)]

    def descriptions(self, port: str) -> list[str]:
        meaning, nodes = self.signals[port].meaning, self.signals[port].nodes
        if np.ndim(nodes) == 1:
            return [f"{meaning}, {self.metadata['names'][node]}" for node in nodes]
        if self.is_scalar(port):
            return [meaning]
        return [f"{meaning} {number}" for number in self.numbers(port)]

    @property
    def terminals(self) -> dict[str, Terminal]:
        """What each entry, such as `y[1]`, is connected to, if the plant is the study's own FMU."""
        return {
            entry_name(port, index): Terminal(**terminal)
            for port, terminals in self.metadata.get("wiring", {}).items()
            for index, terminal in enumerate(terminals)
        }


def entry_name(port: str, index: int) -> str:
    """The FMU variable of a port's entry, whose index counts from 0."""
    return f"{port}[{index + 1}]"


def starts(port: Port) -> list[float]:
    return np.full(port.size, port.default, dtype=np.float64).tolist()


def at_full_width(signals: Mapping[str, Any], ports: Ports) -> Trace:
    return Trace({name: SYMBOLS.broadcast(signals[name], x.size) for name, x in ports.items()})


def _in_order(ports: Ports) -> Ports:
    return {name: ports[name] for name in _ORDER if name in ports} | ports
