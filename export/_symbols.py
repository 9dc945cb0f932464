"""Stand-ins for signals. Running the control law on them writes it out as ONNX or as C."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve


class Writer(Protocol):
    def arithmetic(self, operator: str, left: Any, right: Any) -> "Symbol":
        """`+`, `-` or `*` of symbols, arrays and numbers. A width of one broadcasts."""


@dataclass(frozen=True, eq=False)
class Symbol:
    """A signal of `width` entries, which its writer knows as `code`."""

    writer: Writer
    code: str
    width: int

    __array_ufunc__ = None  # so that `array * symbol` comes to `__rmul__`

    def __add__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("+", self, other)

    def __radd__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("+", other, self)

    def __sub__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("-", self, other)

    def __rsub__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("-", other, self)

    def __mul__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("*", self, other)

    def __rmul__(self, other: Any) -> "Symbol":
        return self.writer.arithmetic("*", other, self)


def common_width(*operands: Any) -> int:
    return max(x.width if isinstance(x, Symbol) else np.size(x) for x in operands)


def is_gain(curve: Curve) -> bool:
    """Whether a curve is a straight line, which needs no search for the piece."""
    return curve.knots.shape[1] == 1 and np.array_equal(*curve.slopes.T)


class Incidence(NamedTuple):
    """The edges at node `i` are `edges[starts[i]:starts[i + 1]]`, in ascending order."""

    starts: Any
    edges: Any
    signs: Array
    """+1 where the node is the edge's head, −1 where it is its tail."""

    def at(self, node: int) -> slice:
        return slice(self.starts[node], self.starts[node + 1])


def incidence(graph: Graph) -> Incidence:
    """An end numbered `graph.nodes` lies outside the graph, at another node's controller."""
    ends = np.stack([graph.heads, graph.tails], axis=1).ravel()
    order = np.argsort(ends, kind="stable")
    starts = np.searchsorted(ends[order], np.arange(graph.nodes + 1))
    inside = order[: starts[-1]]
    return Incidence(starts, inside // 2, 1.0 - 2.0 * (inside % 2))
