"""The functions that a control law is made of. Arrays are NumPy's, or tensors while training."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import Ops, Signal


@dataclass(frozen=True, eq=False)
class Curve:
    """One continuous piecewise-linear function through the origin for each node or edge.

    A monotone network with d units a side is such a function. A row of `knots` has 2d − 1
    ascending entries, the middle one zero; `slopes[:, j]` holds between knots `j − 1` and `j`.
    """

    knots: Any
    slopes: Any

    @classmethod
    def linear(cls, gains: Array) -> "Curve":
        return cls(np.zeros((len(gains), 1)), np.stack([gains, gains], axis=1))

    def piece(self, x: Array) -> Any:
        return (x[..., None] > self.knots).sum(axis=-1)

    def steeper_slope(self, x: Array) -> Array:
        """The slope at `x`. Within rounding of a knot, it is that of the steeper side."""
        rows, near = np.arange(len(self.knots)), 1e-9 * np.abs(self.knots).max(axis=1) + 1e-300
        return np.maximum(*(self.slopes[rows, self.piece(x + side * near)] for side in (-1, 1)))

    @cached_property
    def intercepts(self) -> Array:
        """Where the line of each piece meets the vertical axis."""
        middle = self.knots.shape[1] // 2
        drops = -np.diff(self.slopes, axis=1) * self.knots
        below = -np.cumsum(drops[:, middle::-1], axis=1)[:, ::-1]
        return np.concatenate([below, np.cumsum(drops[:, middle:], axis=1)], axis=1)

    def times(self, factor: float) -> "Curve":
        return Curve(self.knots, factor * self.slopes)

    def __call__(self, ops: Ops, x: Signal) -> Signal:
        return ops.curve(self, x)


@dataclass(frozen=True, eq=False)
class DenseNetwork:
    """A ReLU network from all nodes to all nodes. It carries no guarantee."""

    weights: tuple[Any, ...]
    biases: tuple[Any, ...]

    def times(self, factor: float) -> "DenseNetwork":
        (*weights, last_weights), (*biases, last_bias) = self.weights, self.biases
        return DenseNetwork((*weights, factor * last_weights), (*biases, factor * last_bias))

    def __call__(self, ops: Ops, x: Signal) -> Signal:
        for layer, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = ops.matmul(ops.unary("relu", x) if layer else x, weights) + bias
        return x


@dataclass(frozen=True)
class FixedFunction:
    """An odd, increasing function with nothing to learn."""

    name: Literal["linear", "tanh", "cbrt"]

    def __call__(self, ops: Ops, x: Signal) -> Signal:
        return x if self.name == "linear" else ops.unary(self.name, x)


Function = Curve | DenseNetwork | FixedFunction
