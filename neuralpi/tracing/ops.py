"""The operations that systems are written in, and their NumPy form.

A system is written once, with arithmetic operators and these operations. Run on NumPy it simulates.
Run on symbols it gives the trace, from which follow the training kernel, the exports and the
linearisation. A signal is [batch, width]. A constant has no batch axis, and a width of one
broadcasts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.tracing.random import RandomDraw

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from neuralpi.systems.functions import Curve

Signal = Any
"""A number, a NumPy array, a tensor, or a symbol that stands for one in generated code."""
Signals = dict[str, Signal]

UNARY: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "relu": lambda x: np.maximum(x, 0.0),
    "sign": np.sign,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "maximum": np.maximum,
    "minimum": np.minimum,
    "power": np.power,
    "atan2": np.arctan2,
}


def width_of(x: Signal) -> int:
    shape = getattr(x, "shape", ())
    return shape[-1] if shape else 1


def picking(columns: Any, width: int) -> "csr_array":
    """The matrix whose row `i` takes entry `columns[i]` of a signal of this width."""
    from scipy.sparse import csr_array

    count = len(columns)
    return csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


class Ops(ABC):
    """A back end supplies the abstract operations. It may replace the others by quicker ones."""

    @abstractmethod
    def unary(self, name: str, x: Signal) -> Signal:
        """One of `UNARY`, entry by entry."""

    @abstractmethod
    def binary(self, name: str, a: Signal, b: Signal) -> Signal:
        """One of `BINARY`, entry by entry. At a tie, `a` is the maximum and the minimum."""

    @abstractmethod
    def where_positive(self, test: Signal, a: Signal, b: Signal) -> Signal:
        """`a` where `test` is above zero, and `b` elsewhere."""

    @abstractmethod
    def linear(self, matrix: "csr_array", x: Signal) -> Signal:
        """A constant sparse matrix times each scenario's `x`."""

    @abstractmethod
    def curve(self, curve: "Curve", x: Signal) -> Signal:
        """Entry `i` of `x` through row `i` of a table of piecewise-linear functions."""

    @abstractmethod
    def matmul(self, x: Signal, weights: Any) -> Signal:
        """`x` times a dense matrix, which may be learned."""

    def clip(self, x: Signal, lower: Signal | None, upper: Signal | None) -> Signal:
        x = x if lower is None else self.binary("maximum", x, lower)
        return x if upper is None else self.binary("minimum", x, upper)

    def take(self, x: Signal, entries: Any) -> Signal:
        return self.linear(picking(np.asarray(entries), width_of(x)), x)

    def concatenate(self, parts: Sequence[Signal]) -> Signal:
        ends = np.cumsum([0, *map(width_of, parts)])
        places = (picking(np.arange(*ends[i : i + 2]), ends[-1]) for i in range(len(parts)))
        first, *rest = (self.linear(m.T.tocsr(), x) for m, x in zip(places, parts, strict=True))
        return sum(rest, first)

    def broadcast(self, x: Signal, width: int) -> Signal:
        return x if width_of(x) == width else self.take(x, np.zeros(width, dtype=np.int64))

    def total(self, x: Signal) -> Signal:
        """The sum of the entries, with a width of one."""
        return self.linear(picking(np.zeros(width_of(x), dtype=np.int64), 1).T.tocsr(), x)

    def mean(self, x: Signal) -> Signal:
        return self.total(x) * (1 / width_of(x))

    def differences(self, graph: Graph, x: Signal) -> Signal:
        """Eᵀx: for each edge, the value at its head minus that at its tail."""
        return self.linear(graph.incidence.T.tocsr(), x)

    def outflow(self, graph: Graph, x: Signal) -> Signal:
        """Ex: for each node, the sum over edges that start there minus those that end there."""
        return self.linear(graph.incidence, x)

    def neighbours(self, graph: Graph, weights: Signal, x: Signal) -> Signal:
        """For each node, the sum over its edges of the edge's weight times `x` at the far end."""
        to_heads, to_tails = graph.ends
        from_tails, from_heads = (weights * self.take(x, end) for end in (graph.tails, graph.heads))
        return self.linear(to_heads, from_tails) + self.linear(to_tails, from_heads)

    def random(self, draw: RandomDraw, seed: Signal, sample: Signal) -> Signal:
        """Numbers that depend on a scenario's whole-numbered `seed` and on the sample alone."""
        seed, sample = (np.asarray(x).astype(np.int64) for x in (seed, sample))
        return draw.scale * draw.counts(seed, sample, np.arange(draw.width))

    def external(self, function: Callable[..., Any], width: int, *arguments: Signal) -> Signal:
        """A function that is not traced.

        The kernel takes it where its arguments depend on the sample alone, as for a time series, or
        on the scenario alone. It is then called with NumPy arrays, before the run.
        """
        return function(*arguments)


class NumpyOps(Ops):
    def unary(self, name: str, x: Array) -> Array:
        return UNARY[name](x)

    def binary(self, name: str, a: Array, b: Array) -> Array:
        return BINARY[name](a, b)

    def where_positive(self, test: Array, a: Array, b: Array) -> Array:
        return np.where(test > 0, a, b)

    def linear(self, matrix: "csr_array", x: Array) -> Array:
        x = self.broadcast(x, matrix.shape[1])
        product = matrix @ x.reshape(int(np.prod(x.shape[:-1])), matrix.shape[1]).T
        return product.T.reshape(*x.shape[:-1], matrix.shape[0])

    def curve(self, curve: "Curve", x: Array) -> Array:
        rows, piece = np.arange(len(curve.knots)), curve.piece(x)
        return curve.slopes[rows, piece] * x + curve.intercepts[rows, piece]

    def matmul(self, x: Array, weights: Array) -> Array:
        return x @ weights

    def take(self, x: Array, entries: Any) -> Array:
        return np.atleast_1d(x)[..., entries]

    def concatenate(self, parts: Sequence[Array]) -> Array:
        parts = [np.atleast_1d(part) for part in parts]
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], axis=-1)

    def broadcast(self, x: Array, width: int) -> Array:
        x = np.atleast_1d(x)
        return x if x.shape[-1] == width else np.broadcast_to(x, (*x.shape[:-1], width))

    def total(self, x: Array) -> Array:
        return np.atleast_1d(x).sum(axis=-1, keepdims=True)

    def differences(self, graph: Graph, x: Array) -> Array:
        return x[..., graph.heads] - x[..., graph.tails]


NUMPY = NumpyOps()
