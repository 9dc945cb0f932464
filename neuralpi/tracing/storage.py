"""A trace as named arrays and a JSON outline. Reading one runs no code but our own operations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from neuralpi.common.graphs import Graph
from neuralpi.tracing.ops import BINARY, UNARY
from neuralpi.tracing.symbols import ARITHMETIC, Symbol
from neuralpi.tracing.trace import Trace

_WITHOUT_DATA = {*ARITHMETIC, *UNARY, *BINARY, "where_positive", "broadcast", "total", "matmul"}


class NotStorableError(Exception):
    """The trace calls a function that was not traced, or holds a table."""


def flatten_trace(trace: Trace, prefix: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Each node is its operation, the numbers of its arguments, its shape, and an input's name."""
    numbers = {node: number for number, node in enumerate(trace.nodes)}
    nodes, arrays = [], dict[str, np.ndarray]()
    for node, number in numbers.items():
        name = node.data if node.op == "input" else None
        nodes.append([node.op, [numbers[x] for x in node.args], list(map(int, node.shape)), name])
        arrays |= {f"{prefix}.{number}.{key}": x for key, x in _arrays(node).items()}
    return {"nodes": nodes, "outputs": {k: numbers[x] for k, x in trace.outputs.items()}}, arrays


def rebuild_trace(outline: Mapping[str, Any], arrays: Mapping[str, Any], prefix: str) -> Trace:
    """Raises KeyError, IndexError or ValueError if the two do not make a trace."""
    nodes: list[Symbol] = []
    for number, (op, numbers, shape, data) in enumerate(outline["nodes"]):
        args, own = tuple(nodes[k] for k in numbers), f"{prefix}.{number}"
        if op == "constant":
            data = arrays[f"{own}.value"]
        elif op == "linear":
            parts = tuple(arrays[f"{own}.{key}"] for key in ("data", "indices", "indptr"))
            data = csr_array(parts, shape=(shape[0], args[0].width))
            data.check_format()
        elif op == "neighbours":
            data = Graph(shape[0], arrays[f"{own}.heads"], arrays[f"{own}.tails"])
        elif op != "input" and op not in _WITHOUT_DATA:
            raise ValueError(f"it has an unknown operation, '{op}'")
        nodes.append(Symbol(op, args, tuple(shape), data))
    return Trace({name: nodes[number] for name, number in outline["outputs"].items()})


def _arrays(node: Symbol) -> dict[str, np.ndarray]:
    if node.op == "input" or node.op in _WITHOUT_DATA:
        return {}
    if node.op == "constant" and isinstance(node.data, np.ndarray):
        return {"value": node.data}
    if node.op == "linear":
        return {key: getattr(node.data, key) for key in ("data", "indices", "indptr")}
    if node.op == "neighbours":
        return {"heads": node.data.heads, "tails": node.data.tails}
    raise NotStorableError(node.op)
