"""Modules that turn free parameters into the functions of a law."""

import numpy as np
import torch
from torch import Tensor, nn

from neuralpi.systems.functions import Curve, DenseNetwork
from neuralpi.training.tensors import Table

_KNOT_RANGE = 100.0
"""At the start, the last knot is this many times as far from zero as the first."""


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


def bounded_exp(free: Tensor, reach: float) -> Tensor:
    """Like exp near zero, and within exp(±reach) for any argument."""
    return (reach * (free / reach).tanh()).exp()


def secant_gains(curve: Curve) -> Tensor:
    """f(x) / x at the knots and far out, first below zero and then above.

    Along a piece that ratio only rises or falls, so its extremes are among these.
    """
    knots, slopes, offsets = Table.of(torch.as_tensor(curve.knots), torch.as_tensor(curve.slopes))
    middle = knots.shape[1] // 2
    below = slopes[:, :middle] + offsets[:, :middle] / knots[:, :middle]
    above = slopes[:, middle + 1 : -1] + offsets[:, middle + 1 : -1] / knots[:, middle + 1 :]
    return torch.cat([slopes[:, :1], below, above, slopes[:, -1:]], 1)


class Gains(nn.Module):
    """One straight line for each node or edge, with a slope between a floor and a cap."""

    start: Tensor

    def __init__(self, start: Tensor, floor: float) -> None:
        """`floor` is the least slope, as a share of `start` or, where that is lower, the cap."""
        super().__init__()
        self.floor = floor
        self.register_buffer("start", start.clone()[:, None])
        self.level = _zeros(len(start), 1)

    def forward(self, cap: Tensor) -> Curve:
        slopes = self.slopes(self.level, cap)
        return Curve(torch.zeros_like(self.start), slopes.repeat(1, 2))

    def slopes(self, free: Tensor, cap: Tensor) -> Tensor:
        """`start` exp(`free`) where that is far from both bounds."""
        cap = cap[:, None]
        floor = self.floor * torch.minimum(self.start, cap)
        return floor + (cap - floor) * (free + (self.start / cap).log()).sigmoid()


class Lag(nn.Module):
    """A first-order lag at each node, as the share of the way that it goes in a sample."""

    start: Tensor

    def __init__(self, start: Tensor) -> None:
        """`start` is the first time constant, in samples."""
        super().__init__()
        self.register_buffer("start", start.clone())
        self.shared_level, self.level = _zeros(1), _zeros(len(start))

    def forward(self) -> Tensor:
        return -(-1 / (self.start * bounded_exp(self.shared_level + self.level, 4.0))).expm1()


class MonotoneNetwork(Gains):
    """One monotone network for each node or edge, with `units` ReLUs on each side of zero.

    Slopes and the widths between knots are positive and bounded whatever the parameters are.
    It starts as the straight lines of `gains`, with knots that reach out to `span`.
    """

    widths: Tensor

    def __init__(self, gains: Gains, span: Tensor, units: int) -> None:
        super().__init__(gains.start[:, 0], gains.floor)
        rows = len(span)
        self.level = nn.Parameter(gains.level.detach().clone())
        knots = torch.tensor(np.geomspace(1, 1 / _KNOT_RANGE, units - 1)[::-1].copy())
        self.register_buffer("widths", span[:, None] * knots.diff(prepend=knots.new_zeros(1)))
        # Terms that rows and sides share learn from every scenario, and so faster than the rest.
        self.shared_shape = _zeros(units)
        self.row_shape = _zeros(rows, units)
        self.side_shape = _zeros(2, rows, units)
        self.stretch = _zeros(2, rows, units - 1)

    def forward(self, cap: Tensor) -> Curve:
        free = self.level + self.shared_shape + self.row_shape + self.side_shape
        below, above = self.slopes(free, cap)
        left, right = (self.widths * bounded_exp(self.stretch, 3.0)).cumsum(-1)
        knots = torch.cat([-left.flip(1), torch.zeros_like(self.start), right], 1)
        return Curve(knots, torch.cat([below.flip(1), above], 1))


class Dense(nn.Module):
    """Two hidden layers from all nodes to all nodes.

    From random weights the loop diverges, so it starts close to the straight lines of `slope`,
    with its ReLUs bending at minus `span`. Nodes share a unit where there are too few.
    """

    span: Tensor
    height: Tensor
    _PACE = 0.02
    """Weights act together, so they must move more slowly than the logarithm of a slope."""

    def __init__(
        self, slope: Tensor, span: Tensor, units: int, random: np.random.Generator
    ) -> None:
        super().__init__()
        self.register_buffer("span", span.clone())
        self.register_buffer("height", slope * span)
        own = np.arange(len(span))[:, None] % units == np.arange(units)
        spare = ~own.any(axis=0) * random.normal(0, 2 / len(span) ** 0.5, own.shape)
        first = [own / np.maximum(own.sum(axis=0), 1) + spare, np.eye(units), own.T]
        self.weights = nn.ParameterList(
            torch.tensor(each / self._PACE).contiguous() for each in first
        )
        self.biases = nn.ParameterList(_zeros(each.shape[1]) for each in first)

    def forward(self, cap: Tensor) -> DenseNetwork:
        weights = [self._PACE * each for each in self.weights]
        biases = [self._PACE * each for each in self.biases]
        # Each hidden unit is raised by one before its ReLU, and the next layer takes that back.
        last_bias = (biases[2] - weights[2].sum(0)) * self.height
        return DenseNetwork(
            (weights[0] / self.span[:, None], weights[1], weights[2] * self.height),
            (biases[0] + 1, biases[1] + 1 - weights[1].sum(0), last_bias),
        )
