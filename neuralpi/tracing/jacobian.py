"""The Jacobian of a trace at a point."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse, vstack

from neuralpi.common.arrays import Array
from neuralpi.tracing.derivatives import ENTRYWISE
from neuralpi.tracing.ops import NUMPY, picking
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

_NUDGE = 1e-6
_MOST_DENSE_COLUMNS = 200
"""Up to here, a dense product is over before a sparse one has been set up."""

Matrix = Any
"""A NumPy array if it is small, and else a `csr_array`."""


def jacobian(
    trace: Trace, point: Mapping[Any, Array], wrt: Sequence[Any]
) -> tuple[dict[Any, Array], Matrix]:
    """Each result at `point`, and the derivative of them all by the inputs `wrt`, in that order.

    At a knot of a curve the steeper side counts.
    """
    point = {name: np.atleast_1d(np.asarray(x, dtype=np.float64)) for name, x in point.items()}
    starts = np.cumsum([0, *(len(point[name]) for name in wrt)])
    columns = int(starts[-1])
    first = dict(zip(wrt, starts.tolist(), strict=False))
    is_dense = columns <= _MOST_DENSE_COLUMNS
    eye, zeros = (np.eye, np.zeros) if is_dense else (partial(eye_array, format="csr"), csr_array)
    with np.errstate(all="ignore"):  # the side of a choice that is not taken may be undefined
        values = trace.values(NUMPY, point)
        found: dict[Symbol, Matrix] = {}
        for node in trace.nodes:
            if node.op == "input" and node.data in first:
                found[node] = eye(node.width, columns, k=first[node.data])
            elif any(arg in found for arg in node.args):
                args = [values[arg] for arg in node.args]
                terms = [
                    _chain(slope, found[arg], node.width)
                    for arg, slope in zip(
                        node.args, _partials(node, values[node], args), strict=False
                    )
                    if slope is not None and arg in found
                ]
                if terms:
                    found[node] = sum(terms[1:], terms[0])
    rows = [found[x] if x in found else zeros((x.width, columns)) for x in trace.outputs.values()]
    results = {name: values[node] for name, node in trace.outputs.items()}
    return results, np.vstack(rows) if is_dense else csr_array(vstack(rows))


def _partials(node: Symbol, value: Array, args: list[Any]) -> Sequence[Any]:
    """The derivative of a node by each of its arguments: a matrix, or a factor for each entry."""
    if node.op in ENTRYWISE:
        return ENTRYWISE[node.op](np.ones(node.width), value, *args)
    match node.op:
        case "linear":
            return [node.data]
        case "total":
            return [np.ones((1, node.args[0].width))]
        case "matmul":
            return [args[1].T]
        case "curve":
            return [args[1].steeper_slope(args[0])]
        case "neighbours":
            graph, (x, weights) = node.data, args
            to_heads, to_tails = graph.ends
            by_weight = to_heads * x[graph.tails] + to_tails * x[graph.heads]
            return [graph.adjacency(weights), csr_array(by_weight)]
    return [_by_differences(node, args, index) for index in range(len(args))]


def _chain(slope: Any, inner: Matrix, width: int) -> Matrix:
    """A side of a choice that is not taken leaves no 0 × NaN."""
    if slope.ndim == 2:
        return (csr_array(slope) if issparse(inner) else slope) @ inner
    if not issparse(inner):
        factor = slope[:, None]
        return np.where((factor == 0) | (inner == 0), 0.0, factor * inner)
    matrix = picking(np.arange(width) % inner.shape[0], inner.shape[0])
    matrix.data[:] = slope
    matrix.eliminate_zeros()
    return matrix @ inner


def _by_differences(node: Symbol, args: list[Array], index: int) -> csr_array:
    """Of a function that was not traced."""
    step = _NUDGE * np.maximum(np.abs(args[index]), np.abs(args[index]).mean() or 1.0)
    batch = [np.tile(arg, (2 * len(step), 1)) for arg in args]
    batch[index] += np.concatenate([np.diag(step), -np.diag(step)])
    above, below = np.split(node.data(*batch), 2)
    return csr_array((above - below).T / (2 * step))
