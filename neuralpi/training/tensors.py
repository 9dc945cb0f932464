"""The operations in PyTorch, and moving between tensors and NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from neuralpi.systems.functions import Curve
from neuralpi.tracing.derivatives import STEEPEST_ROOT
from neuralpi.tracing.ops import Ops
from neuralpi.tracing.random import RandomDraw
from neuralpi.tracing.symbols import SYMBOLS, Symbol
from neuralpi.tracing.trace import Trace, rewrite, with_args

_MOST_DENSE_ENTRIES = 10_000


class Table(NamedTuple):
    """A curve of tensors, with its intercepts worked out once and not at every sample."""

    knots: Tensor
    slopes: Tensor
    intercepts: Tensor

    @classmethod
    def of(cls, knots: Tensor, slopes: Tensor) -> "Table":
        middle = knots.shape[1] // 2
        drops = -slopes.diff(dim=1) * knots
        below = -drops[:, : middle + 1].flip(1).cumsum(1).flip(1)
        return cls(knots, slopes, torch.cat([below, drops[:, middle:].cumsum(1)], 1))


class TorchOps(Ops):
    """It runs traces. Their constants go to the device once."""

    def __init__(self, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64):
        self.device, self.dtype = device, dtype
        self._matrices: dict[int, Any] = {}

    def tensor(self, x: Any) -> Any:
        if isinstance(x, Curve):
            return Table.of(self.tensor(x.knots), self.tensor(x.slopes))
        return (x if isinstance(x, Tensor) else torch.tensor(x)).to(self.dtype).to(self.device)

    def function(self, trace: Trace) -> Callable[[dict], dict]:
        def spelt_out(node: Symbol, args: tuple[Symbol, ...]) -> Symbol:
            if node.op == "neighbours":
                return Ops.neighbours(SYMBOLS, node.data, args[1], args[0])
            return with_args(node, args)

        trace = Trace(rewrite(trace.outputs, spelt_out))
        constants = {node: self.tensor(node.data) for node in trace.nodes if node.op == "constant"}
        for matrix in (node.data for node in trace.nodes if node.op == "linear"):
            self._matrices[id(matrix)] = self._on_device(matrix)
        return lambda inputs: trace.evaluate(self, inputs, constants.__getitem__)

    def _on_device(self, matrix: csr_array) -> Any:
        if np.prod(matrix.shape) <= _MOST_DENSE_ENTRIES:
            return self.tensor(matrix.T.toarray())
        entries = matrix.tocoo()
        rows, columns = (torch.tensor(x).long().to(self.device) for x in (entries.row, entries.col))
        return rows, columns, self.tensor(entries.data)

    def linear(self, matrix: csr_array, x: Tensor) -> Tensor:
        if isinstance(stored := self._matrices[id(matrix)], Tensor):
            return x @ stored
        rows, columns, factors = stored
        total = x.new_zeros((*x.shape[:-1], matrix.shape[0]))
        return total.index_add(-1, rows, factors * x.index_select(-1, columns))

    def curve(self, table: Any, x: Tensor) -> Tensor:
        if table.knots.shape[1] == 1:
            return x * torch.where(x > 0, table.slopes[:, 1], table.slopes[:, 0])
        x = torch.atleast_2d(x)
        piece = torch.searchsorted(table.knots, x.detach().T.contiguous())
        return table.slopes.gather(1, piece).T * x + table.intercepts.gather(1, piece).T

    def unary(self, name: str, x: Tensor) -> Tensor:
        if name == "sqrt":  # whose slope at zero is taken as zero
            return torch.where(x == 0, 0.0, torch.where(x == 0, 1.0, x).sqrt())
        if name != "cbrt":
            return getattr(torch, name)(x)
        fixed = x.detach()
        root = fixed.sign() * fixed.abs() ** (1 / 3)
        return root + (x - fixed) / (3 * root * root).clamp(min=1 / STEEPEST_ROOT)

    def binary(self, name: str, a: Tensor, b: Tensor) -> Tensor:
        if name in ("maximum", "minimum"):  # PyTorch's own split the gradient at a tie
            return torch.where(b > a if name == "maximum" else b < a, b, a)
        return a**b if name == "power" else torch.atan2(a, b)

    def where_positive(self, test: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return torch.where(test > 0, a, b)

    def matmul(self, x: Tensor, weights: Tensor) -> Tensor:
        return x @ weights

    def broadcast(self, x: Tensor, width: int) -> Tensor:
        return x.expand(*x.shape[:-1], width)

    def total(self, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True)

    def random(self, draw: RandomDraw, seed: Tensor, sample: Tensor) -> Tensor:
        entries = torch.arange(draw.width, device=self.device)
        return draw.scale * draw.counts(seed.long(), sample.long(), entries).to(self.dtype)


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


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()
