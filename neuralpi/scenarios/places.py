"""Where an event acts: the entries of a plant's inputs that a study's names stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.graphs import Graph
from neuralpi.study.events import Edge
from neuralpi.study.fmu_values import Draw, Setting

LOOP_PORTS = ("y_ref", "available", "link_up")
"""What events change outside the plant: the set point, and 1 for each working actuator and link."""
NOWHERE = ""
"""The port of what is drawn and not applied, so that the draws after it stay the same."""


@dataclass(frozen=True, eq=False)
class Places:
    """Place `i` is entry `entries[i]` of the signal `ports[i]`."""

    names: Sequence[str]
    ports: Sequence[str]
    entries: Any
    unit: str = ""
    scale: Any = 1.0
    offset: Any = 0.0
    """With `scale`, from the study's unit to the plant's."""
    graph: Graph | None = None
    """Where the places are the edges of a network."""
    node_names: Sequence[str] | None = None
    """What that network calls its nodes. Left out, their numbers."""

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(cls, port: str, names: Sequence[str], unit: str = "", **more: Any) -> "Places":
        return cls(names, [port] * len(names), np.arange(len(names)), unit, **more)

    @classmethod
    def at_nodes(cls, port: str, nodes: int, unit: str = "") -> "Places":
        return cls.of(port, [f"node {node}" for node in range(1, nodes + 1)], unit)

    @classmethod
    def at_edges(cls, port: str, noun: str, graph: Graph) -> "Places":
        ends = zip((graph.heads + 1).tolist(), (graph.tails + 1).tolist(), strict=True)
        return cls.of(port, [f"{noun} {head}-{tail}" for head, tail in ends], graph=graph)

    @cached_property
    def by_port(self) -> dict[str, tuple[Any, Any]]:
        """For each port, which of the places are in it, and at which entries."""
        ports = np.array(self.ports)
        return {
            port: (at := np.flatnonzero(ports == port), self.entries[at])
            for port in dict.fromkeys(self.ports)
            if port != NOWHERE
        }

    def only(self, chosen: Sequence[int]) -> "Places":
        scale, offset = (np.broadcast_to(x, len(self))[chosen] for x in (self.scale, self.offset))
        names, ports = ([each[i] for i in chosen] for each in (self.names, self.ports))
        entries = self.entries[chosen]
        return replace(
            self, names=names, ports=ports, entries=entries, scale=scale, offset=offset, graph=None
        )

    def find(self, wanted: Sequence[Edge], key: str) -> list[int]:
        """The places with these numbers from 1, names, or ends."""
        found = [self._index(one, key) for one in wanted]
        if twice := next((i + 1 for i in found if found.count(i) > 1), None):
            raise InputError(f"{key}: names {self.names[twice - 1]} twice. Give each once.")
        return found

    def _index(self, wanted: Edge, key: str) -> int:
        if isinstance(wanted, int):
            if 1 <= wanted <= len(self):
                return wanted - 1
            raise InputError(f"{key}: there is no number {wanted}. Give 1 to {len(self)}.")
        if isinstance(wanted, str):
            if wanted in self.names:
                return self.names.index(wanted)
            hint = suggestion(wanted, self.names) or f" The first is '{self.names[0]}'."
            raise InputError(f"{key}: the plant has no '{wanted}'.{hint}")
        if self.graph is None:
            raise InputError(f"{key}: their ends are not known. Give numbers, 1 to {len(self)}.")
        found = self._by_ends.get(frozenset(map(str, wanted)), [])
        if len(found) == 1:
            return found[0]
        between = f"{wanted[0]} and {wanted[1]}"
        if not found:
            raise InputError(f"{key}: none joins {between}. Give the ends of one that exists.")
        names = ", ".join(f"'{self.names[i]}'" for i in found)
        raise InputError(f"{key}: {len(found)} join {between}. Name those that you mean: {names}.")

    @cached_property
    def _by_ends(self) -> dict[frozenset[str], list[int]]:
        assert self.graph
        nodes = self.node_names or [str(node + 1) for node in range(self.graph.nodes)]
        found: dict[frozenset[str], list[int]] = {}
        for index, ends in enumerate(zip(self.graph.heads, self.graph.tails, strict=True)):
            found.setdefault(frozenset(nodes[end] for end in ends), []).append(index)
        return found


class Targets(Protocol):
    """What a plant lets scenarios change. Each method refuses what it lacks, under `key`."""

    nodes: int
    output_unit: str

    def loads(self, key: str) -> Places:
        """One for each node."""

    def initial_outputs(self, key: str) -> Places:
        """One for each node."""

    def lines(self, key: str) -> Places:
        """Each is out at zero."""

    def units(self, key: str) -> Places:
        """The machines that can trip, which they do at zero. Their `node_names` are their buses."""

    def physical_parameters(self, key: str) -> Places: ...

    def variable(self, name: str, key: str) -> Places:
        """What a name or a pattern stands for, to be changed during a run."""

    def settings(
        self, settings: Mapping[str, Setting], key: str
    ) -> list[tuple[str, Places, list[float] | Draw]]:
        """Where each of these values goes, before a run."""

    def defaults(self) -> dict[str, Array]:
        """Every port that was handed out, as it is where nothing changes it."""
