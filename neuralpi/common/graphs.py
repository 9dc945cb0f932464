"""Undirected graphs as lists of edges, never as dense matrices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any


@dataclass(frozen=True, eq=False)
class Graph:
    """Edge `l` runs from node `heads[l]` to node `tails[l]`, counted from 0."""

    nodes: int
    heads: Any
    tails: Any

    @property
    def edges(self) -> int:
        return len(self.heads)

    @cached_property
    def incidence(self) -> Any:
        """The sparse matrix E: column `l` is +1 at the edge's head and −1 at its tail."""
        import numpy as np
        from scipy.sparse import csr_array

        signs = np.repeat([1.0, -1.0], self.edges)
        places = np.concatenate([self.heads, self.tails]), np.tile(np.arange(self.edges), 2)
        return csr_array((signs, places), shape=(self.nodes, self.edges))

    @cached_property
    def ends(self) -> tuple[Any, Any]:
        """The sparse matrices that sum a value of each edge at the heads, and at the tails."""
        return self.incidence.maximum(0), (-self.incidence).maximum(0)

    def adjacency(self, weights: Any) -> Any:
        """The symmetric sparse matrix with each edge's weight at its two ends."""
        from scipy.sparse import csr_array

        half = csr_array((weights, (self.heads, self.tails)), shape=(self.nodes, self.nodes))
        return (half + half.T).tocsr()

    @classmethod
    def from_pairs(cls, nodes: int, pairs: Iterable[Sequence[float]]) -> "Graph":
        """From rows that begin with two node numbers counted from 1, as in a study."""
        import numpy as np  # reading a study needs `pieces` alone, and should stay quick

        ends = np.array([pair[:2] for pair in pairs], dtype=np.int64).reshape(-1, 2) - 1
        return cls(nodes, ends[:, 0].copy(), ends[:, 1].copy())

    @classmethod
    def line(cls, nodes: int) -> "Graph":
        return cls.from_pairs(nodes, [(node, node + 1) for node in range(1, nodes)])


def pieces(nodes: int, pairs: Iterable[Sequence[float]]) -> list[list[int]]:
    """The connected parts of a graph, largest first, with nodes counted from 1."""
    neighbours: dict[int, list[int]] = {node: [] for node in range(1, nodes + 1)}
    for first, second, *_ in pairs:
        neighbours[int(first)].append(int(second))
        neighbours[int(second)].append(int(first))
    found = []
    while neighbours:
        piece, frontier = [], [next(iter(neighbours))]
        while frontier:
            node = frontier.pop()
            if node in neighbours:
                piece.append(node)
                frontier += neighbours.pop(node)
        found.append(sorted(piece))
    return sorted(found, key=len, reverse=True)
