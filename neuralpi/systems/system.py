"""What every part of the loop is: a sampled system with named ports and states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from neuralpi.tracing.ops import Ops, Signals
from neuralpi.tracing.trace import Trace, trace


@dataclass(frozen=True, eq=False)
class Port:
    """An input, an output or a state."""

    size: int
    unit: str = ""
    meaning: str = ""
    nodes: Any = None
    """The node of each entry, from 0; [size, 2] for the ends of edges; None where it has none."""
    default: Any = 0.0
    """What an input is where nothing sets it, and where a state starts."""

    @classmethod
    def at_nodes(cls, nodes: int, unit: str = "", meaning: str = "", default: Any = 0.0) -> "Port":
        return cls(nodes, unit, meaning, np.arange(nodes), default)


Ports = dict[str, Port]


class System(Protocol):
    """Its parameters are its attributes, or inputs where they may differ by scenario or in time."""

    @property
    def inputs(self) -> Ports: ...

    @property
    def outputs(self) -> Ports: ...

    @property
    def states(self) -> Ports: ...

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals: ...

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        """The state at the next sample, and the outputs."""


def defaults(ports: Ports) -> Signals:
    return {
        name: np.full(port.size, port.default, dtype=np.float64) for name, port in ports.items()
    }


def prefixed(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in named.items()}


def under(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name[len(start) :]: x for name, x in named.items() if name.startswith(start)}


def trace_step(system: System) -> Trace:
    """A step, from the inputs and each state X to the outputs and each X_next."""

    def step(ops: Ops, signals: Signals) -> Signals:
        state, inputs = ({k: signals[k] for k in ports} for ports in (system.states, system.inputs))
        state, outputs = system.step(ops, state, inputs)
        return outputs | {f"{name}_next": x for name, x in state.items()}

    return trace(step, {name: port.size for name, port in (system.inputs | system.states).items()})
