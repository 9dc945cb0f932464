"""What every format is made from: one sample step with named inputs and outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from export._terminals import Terminal
from neuralpi.systems.law import ControlLaw
from neuralpi.tracing.ops import Ops, Signal

SCALARS = ("y_ref", "message_out")
"""Ports that are one number, and so have no index in C or in an FMU."""


@dataclass(frozen=True, eq=False)
class Block:
    """The controller of the whole network. `NodeBlock` is one node's share of it."""

    law: ControlLaw
    metadata: Mapping[str, Any]

    @property
    def name(self) -> str:
        return "controller"

    @property
    def inputs(self) -> dict[str, list[str]]:
        """For each input, what each of its entries is."""
        ports = {
            "y": self._each_node(f"Measured {self.metadata['output']}"),
            "y_ref": ["Set point"],
            "s": self._each_node("Integrator"),
        }
        gaps = [f"Gap behind vehicle {number}" for number in self.edge_numbers]
        return ports | ({"eta": gaps} if gaps else {})

    @property
    def outputs(self) -> dict[str, list[str]]:
        return {
            "u": self._each_node("Action to apply"),
            "w": self._each_node("Action without edge feedback"),
            "s_next": self._each_node("Integrator at the next sample"),
        }

    @property
    def edge_numbers(self) -> list[int]:
        """Which of the plant's edges, counted from 1, `eta` holds."""
        return list(range(1, self.metadata["edges"] + 1))

    @property
    def terminals(self) -> dict[str, Terminal]:
        """What each entry, such as `y[1]`, is connected to, if the plant is the study's own FMU."""
        return {
            entry_name(port, index): Terminal(**terminal)
            for port, terminals in self.metadata.get("wiring", {}).items()
            for index, terminal in enumerate(terminals)
        }

    def step(self, ops: Ops, inputs: Mapping[str, Signal]) -> dict[str, Signal]:
        step = self._law_step(ops, inputs)
        return step | self._sent(ops, step["s_next"])

    def preview(self, ops: Ops, inputs: Mapping[str, Signal]) -> dict[str, Signal]:
        """The outputs before the first sample: those of a step that leaves `s` as it is."""
        step = self._law_step(ops, inputs)
        return {"u": step["u"], "w": step["w"]} | self._sent(ops, inputs["s"])

    def _law_step(self, ops: Ops, inputs: Mapping[str, Signal]) -> dict[str, Signal]:
        state, outputs = self.law.step(ops, {"s": inputs["s"]}, dict(inputs))
        return outputs | {"s_next": state["s"]}

    def _sent(self, ops: Ops, s: Signal) -> dict[str, Signal]:
        """What goes to other controllers while the state is `s`."""
        return {}

    def _each_node(self, what: str) -> list[str]:
        return [f"{what}, {name}" for name in self.metadata["names"]]


def entry_name(port: str, index: int) -> str:
    """The FMU variable of a port's entry, whose index counts from 0."""
    return port if port in SCALARS else f"{port}[{index + 1}]"
