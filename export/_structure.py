"""What a trace tells without being run: what each entry depends on, and its range."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from neuralpi.common.arrays import Array
from neuralpi.systems.functions import Curve
from neuralpi.tracing.ops import picking
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

MIXING = ("matmul", "total", "neighbours", "external")
"""Operations of which any entry is taken to depend on all entries of the arguments."""


def dependencies(trace: Trace, widths: Mapping[str, int]) -> dict[str, csr_array | None]:
    """For each result, which entries of the inputs, all in a row, each of its entries follows.

    None stands for a result that may follow them all.
    """
    first = dict(zip(widths, np.cumsum([0, *widths.values()]).tolist(), strict=False))
    columns = sum(widths.values())

    def pattern(node: Symbol, args: list[Any]) -> csr_array | None:
        if node.op == "input":
            return eye_array(node.width, columns, k=first[node.data], format="csr")
        if node.op in MIXING or any(arg is None for arg in args):
            return None
        if node.op == "linear":
            return (abs(node.data) @ args[0]).sign()
        spread = (picking(np.arange(node.width) % x.shape[0], x.shape[0]) @ x for x in args)
        return sum(spread, csr_array((node.width, columns))).sign()

    found: dict[Symbol, csr_array | None] = {}
    for node in trace.nodes:
        found[node] = pattern(node, [found[arg] for arg in node.args])
    return {name: found[node] for name, node in trace.outputs.items()}


def value_range(node: Symbol) -> Array:
    """[least, greatest] × entries, as far as limits in the last operations fix them."""
    ends = np.array([[-np.inf], [np.inf]])
    if node.op == "constant":
        ends = np.stack([node.data, node.data])
    elif node.op in ("maximum", "minimum"):
        ends = getattr(np, node.op)(*map(value_range, node.args))
    elif node.op == "multiply" and (fixed := [x for x in node.args if x.op == "constant"]):
        other = node.args[node.args[0] is fixed[0]]
        ends = np.sort(np.where(fixed[0].data == 0, 0.0, value_range(other)) * fixed[0].data, 0)
    return np.broadcast_to(ends, (2, node.width))


def is_gain(curve: Curve) -> bool:
    """Whether a curve is a straight line, which needs no search for the piece."""
    return curve.knots.shape[1] == 1 and np.array_equal(*curve.slopes.T)


def picked_columns(matrix: csr_array) -> list[Any] | None:
    """`[a]` if the product with x is just `x[a]`, and `[a, b]` if it is `x[a] - x[b]`."""
    for signs in ([1.0], [1.0, -1.0]):
        if (np.diff(matrix.indptr) == len(signs)).all():
            columns = [matrix.indices[matrix.data == sign] for sign in signs]
            if (np.sort(matrix.data.reshape(-1, len(signs)))[:, ::-1] == signs).all():
                return columns
    return None
