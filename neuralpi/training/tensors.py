"""The equations' operations in PyTorch, and moving their constants between NumPy and devices."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve

Tree = TypeVar("Tree")
"""Frozen dataclasses and tuples, nested at will, with arrays or tensors at the leaves."""

CBRT_STEEPEST = 30.0
"""The cube root is vertical at zero; gradients take its slope to be at most this."""


@dataclass(frozen=True, eq=False)
class Table(Curve):
    """A curve with its intercepts worked out once, and not at every sample."""

    offsets: Any

    @classmethod
    def of(cls, curve: Curve) -> "Table":
        middle = curve.knots.shape[1] // 2
        drops = -curve.slopes.diff(dim=1) * curve.knots
        below = -drops[:, : middle + 1].flip(1).cumsum(1).flip(1)
        return cls(curve.knots, curve.slopes, torch.cat([below, drops[:, middle:].cumsum(1)], 1))


class TorchOps:
    def curve(self, curve: Curve, x: Tensor) -> Tensor:
        table = curve if isinstance(curve, Table) else Table.of(curve)
        if table.knots.shape[1] == 1:
            return x * torch.where(x > 0, table.slopes[:, 1], table.slopes[:, 0])
        if torch.compiler.is_compiling():
            # A sum of ReLUs fuses into one loop, and its gradient needs no atomic additions.
            outward = torch.where(table.knots < 0, -1.0, 1.0).to(x.dtype)
            bends = (outward * (x[..., None] - table.knots)).relu() * table.slopes.diff(dim=1)
            return table.slopes[:, table.knots.shape[1] // 2] * x + bends.sum(-1)
        piece = torch.searchsorted(table.knots, x.detach().T.contiguous())
        return table.slopes.gather(1, piece).T * x + table.offsets.gather(1, piece).T

    def clip(self, x: Tensor, limit: Any) -> Tensor:
        return x.clamp(-limit, limit)

    def zero_where_positive(self, test: Tensor, x: Tensor) -> Tensor:
        return x.masked_fill(test > 0, 0.0)

    def differences(self, graph: Graph, x: Tensor) -> Tensor:
        return x.index_select(-1, graph.heads) - x.index_select(-1, graph.tails)

    def outflow(self, graph: Graph, x: Tensor) -> Tensor:
        total = x.new_zeros((*x.shape[:-1], graph.nodes))
        return total.index_add(-1, graph.heads, x).index_add(-1, graph.tails, -x)

    def unary(self, name: str, x: Tensor) -> Tensor:
        if name != "cbrt":
            return getattr(torch, name)(x)
        fixed = x.detach()
        root = fixed.sign() * fixed.abs() ** (1 / 3)
        return root + (x - fixed) / (3 * root * root).clamp(min=1 / CBRT_STEEPEST)

    def matmul(self, x: Tensor, weights: Tensor) -> Tensor:
        return x @ weights


TORCH = TorchOps()


class WithGradients(torch.autograd.Function):
    """Joins a loss to autograd whose gradients, one for each input, were computed along with it."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(weight * gradient for gradient in ctx.gradients)


def map_leaves(tree: Tree, kind: Any, convert: Callable[[Any], Any]) -> Tree:
    """The same tree, with every part of this type converted."""
    part: Any = tree
    if isinstance(part, kind):
        return convert(part)
    if is_dataclass(part) and not isinstance(part, type):
        inside = {f.name: map_leaves(getattr(part, f.name), kind, convert) for f in fields(part)}
        part = replace(part, **inside)
    elif isinstance(part, tuple):
        entries = [map_leaves(entry, kind, convert) for entry in part]
        part = type(part)(*entries) if hasattr(part, "_fields") else tuple(entries)
    return part


def tensors_in(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_leaves(tree, Tensor, found.append)
    return found


def to_torch(
    tree: Tree, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64
) -> Tree:
    def convert(array: Any) -> Tensor:
        tensor = array if isinstance(array, Tensor) else torch.tensor(array)
        return (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(device)

    return map_leaves(tree, np.ndarray | Tensor, convert)


def to_numpy(tree: Tree) -> Tree:
    return map_leaves(tree, Tensor, lambda tensor: tensor.detach().cpu().numpy().copy())


def tabulated(tree: Tree) -> Tree:
    return map_leaves(tree, Curve, Table.of)
