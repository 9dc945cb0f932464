"""The operations that the equations are written in, and their NumPy form.

The control law, the plant step and the cost are each written once, with arithmetic operators and
these few operations. PyTorch, ONNX and C supply their own `Ops` and so run the same equations.
Signals have the shape [batch, nodes] or [batch, edges]; constants have no batch axis.
"""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph

if TYPE_CHECKING:
    from neuralpi.systems.functions import Curve

Signal = Any
"""A NumPy array, a tensor, or a symbol that stands for one in generated code."""


class Ops(Protocol):
    def curve(self, curve: "Curve", x: Signal) -> Signal:
        """Column `i` of `x` through row `i` of a table of piecewise-linear functions."""

    def clip(self, x: Signal, limit: Any) -> Signal:
        """`x` held within plus and minus `limit`, a number or one for each column."""

    def zero_where_positive(self, test: Signal, x: Signal) -> Signal: ...

    def differences(self, graph: Graph, x: Signal) -> Signal:
        """Eᵀx: for each edge, the value at its head minus that at its tail."""

    def outflow(self, graph: Graph, x: Signal) -> Signal:
        """Ex: for each node, the sum over edges that start there minus those that end there."""

    def unary(self, name: str, x: Signal) -> Signal:
        """One of abs, relu, sin, tanh and cbrt, element by element."""

    def matmul(self, x: Signal, weights: Any) -> Signal: ...


class NumpyOps:
    def curve(self, curve: "Curve", x: Array) -> Array:
        rows = np.arange(len(curve.knots))
        piece = (x[..., None] > curve.knots).sum(axis=-1)
        return curve.slopes[rows, piece] * x + curve.intercepts()[rows, piece]

    def clip(self, x: Array, limit: Any) -> Array:
        return np.clip(x, -limit, limit)

    def zero_where_positive(self, test: Array, x: Array) -> Array:
        return np.where(test > 0, 0.0, x)

    def differences(self, graph: Graph, x: Array) -> Array:
        return x[..., graph.heads] - x[..., graph.tails]

    def outflow(self, graph: Graph, x: Array) -> Array:
        total = graph.incidence @ x.reshape(int(np.prod(x.shape[:-1])), graph.edges).T
        return total.T.reshape(*x.shape[:-1], graph.nodes)

    def unary(self, name: str, x: Array) -> Array:
        return np.maximum(x, 0.0) if name == "relu" else getattr(np, name)(x)

    def matmul(self, x: Array, weights: Array) -> Array:
        return x @ weights


NUMPY = NumpyOps()
