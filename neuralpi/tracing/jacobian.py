"""The Jacobians of a trace at a point, as sparse matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from neuralpi.common.arrays import Array
from neuralpi.tracing.derivatives import ENTRYWISE
from neuralpi.tracing.ops import NUMPY, picking
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

_NUDGE = 1e-6


def jacobians(
    trace: Trace, point: Mapping[Any, Array], wrt: Sequence[Any]
) -> tuple[dict[Any, Array], dict[Any, csr_array]]:
    """Each result at `point`, and its derivative by the inputs `wrt`, whose entries are in a row.

    At a knot of a curve the steeper side counts.
    """
    point = {name: np.atleast_1d(np.asarray(x, dtype=np.float64)) for name, x in point.items()}
    starts = np.cumsum([0, *(len(point[name]) for name in wrt)])
    columns = int(starts[-1])
    first = dict(zip(wrt, starts.tolist(), strict=False))
    with np.errstate(all="ignore"):  # the side of a choice that is not taken may be undefined
        values = trace.values(NUMPY, point)
        found: dict[Symbol, csr_array] = {}
        for node in trace.nodes:
            if node.op == "input" and node.data in first:
                found[node] = eye_array(node.width, columns, k=first[node.data], format="csr")
            elif any(arg in found for arg in node.args):
                partials = _partials(node, values[node], [values[arg] for arg in node.args])
                terms = [
                    partial @ found[arg]
                    for arg, partial in zip(node.args, partials, strict=False)
                    if partial is not None and arg in found
                ]
                found[node] = sum(terms, csr_array((node.width, columns)))
    return (
        {name: values[node] for name, node in trace.outputs.items()},
        {
            name: csr_array(found.get(node, (node.width, columns)))
            for name, node in trace.outputs.items()
        },
    )


def _partials(node: Symbol, value: Array, args: list[Any]) -> list[Any]:
    """The derivative of a node by each of its arguments."""
    if node.op in ENTRYWISE:
        slopes = ENTRYWISE[node.op](np.ones(node.width), value, *args)
        return [
            None if slope is None else _spread(slope, arg.width)
            for arg, slope in zip(node.args, slopes, strict=True)
        ]
    match node.op:
        case "linear":
            return [node.data]
        case "total":
            return [csr_array(np.ones((1, node.args[0].width)))]
        case "matmul":
            return [csr_array(args[1].T)]
        case "curve":
            return [diags_array(args[1].steeper_slope(args[0]))]
        case "neighbours":
            graph, (x, weights) = node.data, args
            to_heads, to_tails = graph.ends
            by_weight = to_heads * x[graph.tails] + to_tails * x[graph.heads]
            return [graph.adjacency(weights), csr_array(by_weight)]
    return [_by_differences(node, args, index) for index in range(len(args))]


def _spread(slope: Array, width: int) -> csr_array:
    matrix = picking(np.arange(len(slope)) % width, width)
    matrix.data[:] = slope
    matrix.eliminate_zeros()  # so that a side which is not taken leaves no 0 × NaN
    return matrix


def _by_differences(node: Symbol, args: list[Array], index: int) -> csr_array:
    """Of a function that was not traced."""
    step = _NUDGE * np.maximum(np.abs(args[index]), np.abs(args[index]).mean() or 1.0)
    batch = [np.tile(arg, (2 * len(step), 1)) for arg in args]
    batch[index] += np.concatenate([np.diag(step), -np.diag(step)])
    above, below = np.split(node.data(*batch), 2)
    return csr_array((above - below).T / (2 * step))
