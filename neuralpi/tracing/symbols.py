"""Symbols: signals that remember how they were computed."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from neuralpi.common.graphs import Graph
from neuralpi.tracing.ops import NUMPY, Ops, Signal, width_of
from neuralpi.tracing.random import RandomDraw

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
}
_LONGEST_PRODUCT = 32


@dataclass(frozen=True, eq=False, repr=False)
class Symbol:
    """The result of `op` on `args`.

    An "input" has its name as `data`, and a "constant" its value. `shape` leaves out the batch. It
    has one axis, except for the weights of a "matmul".
    """

    op: str
    args: tuple["Symbol", ...]
    shape: tuple[int, ...]
    data: Any = None

    __array_ufunc__ = None  # so that `array * symbol` comes to `__rmul__`

    @property
    def width(self) -> int:
        return self.shape[-1]

    def __repr__(self) -> str:
        return f"<{self.data if self.op == 'input' else self.op} {list(self.shape)}>"

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no value to branch on. Use ops.where_positive.")

    def __add__(self, other: Signal) -> Signal:
        return self if _is(other, 0, self) else entrywise("add", self, other)

    def __radd__(self, other: Signal) -> Signal:
        return self if _is(other, 0, self) else entrywise("add", other, self)

    def __sub__(self, other: Signal) -> Signal:
        return self if _is(other, 0, self) else entrywise("subtract", self, other)

    def __rsub__(self, other: Signal) -> Signal:
        return -self if _is(other, 0, self) else entrywise("subtract", other, self)

    def __mul__(self, other: Signal) -> Signal:
        if _is(other, 0, self):
            return np.zeros(self.width)
        return self if _is(other, 1, self) else entrywise("multiply", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Signal) -> Signal:
        return self if _is(other, 1, self) else entrywise("divide", self, other)

    def __rtruediv__(self, other: Signal) -> Signal:
        return entrywise("divide", other, self)

    def __neg__(self) -> Signal:
        return self.args[0] if self.op == "negate" else entrywise("negate", self)

    def __pow__(self, power: Signal) -> Signal:
        if not (isinstance(power, int) and 1 <= power <= _LONGEST_PRODUCT):
            return entrywise("power", self, power)
        if power == 1:
            return self
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half


def input_symbol(name: Any, *shape: int) -> Symbol:
    return Symbol("input", (), shape, name)


def as_symbol(x: Signal) -> Symbol:
    if isinstance(x, Symbol):
        return x
    value = np.atleast_1d(np.asarray(x, dtype=np.float64))
    return Symbol("constant", (), value.shape, value)


def entrywise(op: str, *operands: Signal) -> Symbol:
    args = tuple(map(as_symbol, operands))
    return Symbol(op, args, np.broadcast_shapes(*(arg.shape for arg in args)))


def _is(x: Signal, value: float, beside: Symbol) -> bool:
    """Whether `x` is this constant in every entry, and would not widen the result."""
    return not isinstance(x, Symbol) and width_of(x) <= beside.width and bool(np.all(x == value))


def _any_symbol(*operands: Signal) -> bool:
    return any(isinstance(x, Symbol) for x in operands)


class SymbolOps(Ops):
    """What depends on no symbol is worked out at once, in NumPy."""

    def unary(self, name: str, x: Signal) -> Signal:
        return entrywise(name, x) if _any_symbol(x) else NUMPY.unary(name, x)

    def binary(self, name: str, a: Signal, b: Signal) -> Signal:
        return entrywise(name, a, b) if _any_symbol(a, b) else NUMPY.binary(name, a, b)

    def where_positive(self, test: Signal, a: Signal, b: Signal) -> Signal:
        if not _any_symbol(test, a, b):
            return NUMPY.where_positive(test, a, b)
        if not _any_symbol(test) and len(sides := np.unique(np.asarray(test) > 0)) == 1:
            return self.broadcast(a if sides[0] else b, max(map(width_of, (test, a, b))))
        return entrywise("where_positive", test, a, b)

    def linear(self, matrix: csr_array, x: Signal) -> Signal:
        if not _any_symbol(x):
            return NUMPY.linear(matrix, x)
        x = self.broadcast(x, matrix.shape[1])
        if not matrix.count_nonzero():
            return np.zeros(matrix.shape[0])
        if matrix.shape == (matrix.nnz, matrix.nnz) and (matrix.diagonal() == 1).all():
            return x
        return Symbol("linear", (x,), matrix.shape[:1], matrix)

    def curve(self, curve: Any, x: Signal) -> Signal:
        """`curve` is a table, or an input that stands for a learned one."""
        if not _any_symbol(curve, x):
            return NUMPY.curve(curve, x)
        table = curve if _any_symbol(curve) else Symbol("constant", (), (len(curve.knots),), curve)
        return Symbol("curve", (as_symbol(self.broadcast(x, table.width)), table), table.shape)

    def matmul(self, x: Signal, weights: Any) -> Signal:
        if not _any_symbol(x, weights):
            return NUMPY.matmul(x, weights)
        return Symbol("matmul", (as_symbol(x), as_symbol(weights)), weights.shape[1:])

    def broadcast(self, x: Signal, width: int) -> Signal:
        if not _any_symbol(x):
            return NUMPY.broadcast(x, width)
        if x.width not in (1, width):
            raise ValueError(f"A signal of {x.width} entries cannot stand for one of {width}.")
        return x if x.width == width else Symbol("broadcast", (x,), (width,))

    def total(self, x: Signal) -> Signal:
        if not _any_symbol(x):
            return NUMPY.total(x)
        return x if x.width == 1 else Symbol("total", (x,), (1,))

    def neighbours(self, graph: Graph, weights: Signal, x: Signal) -> Signal:
        if not (graph.edges and _any_symbol(weights)):
            return self.linear(graph.adjacency(np.broadcast_to(weights, graph.edges)), x)
        x, weights = self.broadcast(x, graph.nodes), self.broadcast(weights, graph.edges)
        return Symbol("neighbours", (as_symbol(x), weights), (graph.nodes,), graph)

    def random(self, draw: RandomDraw, seed: Signal, sample: Signal) -> Signal:
        return Symbol("random", (as_symbol(seed), as_symbol(sample)), (draw.width,), draw)

    def external(self, function: Callable[..., Any], width: int, *arguments: Signal) -> Signal:
        return Symbol("external", tuple(map(as_symbol, arguments)), (width,), function)


SYMBOLS = SymbolOps()
