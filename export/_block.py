"""What every format is made from: one sample step with named inputs and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from neuralpi._arrays import Ops, Signal
from neuralpi._law import ControlLaw


@dataclass(frozen=True, eq=False)
class Block:
    """The controller of the whole network. `NodeBlock` is one node's share of it."""

    law: ControlLaw
    metadata: Mapping[str, Any]

    @property
    def name(self) -> str:
        return "controller"

    @property
    def inputs(self) -> dict[str, Sequence[int]]:
        """For each input, the numbers, from 1, of the nodes or edges whose values it holds."""
        ports = {"y": self.node_numbers, "y_ref": [1], "s": self.node_numbers}
        return ports | ({"eta": self.edge_numbers} if self.law.edge_feedback else {})

    @property
    def outputs(self) -> dict[str, Sequence[int]]:
        return dict.fromkeys(("u", "w", "s_next"), self.node_numbers)

    @property
    def node_numbers(self) -> Sequence[int]:
        return range(1, self.law.nodes + 1)

    @property
    def edge_numbers(self) -> Sequence[int]:
        edges = self.law.edge_feedback
        return range(1, edges.graph.edges + 1) if edges else []

    def step(self, ops: Ops, inputs: Mapping[str, Signal]) -> dict[str, Signal]:
        return self.law.step(ops, **inputs)._asdict()
