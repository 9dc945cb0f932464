"""A trace that is run again and again on a small batch, where NumPy's time goes into its calls."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import BINARY, NUMPY, UNARY
from neuralpi.tracing.symbols import ARITHMETIC, Symbol
from neuralpi.tracing.trace import Trace, apply

_MOST_DENSE_ENTRIES = 5000
_ENTRYWISE = ARITHMETIC | UNARY | BINARY


class Stepper:
    """What depends only on the `fixed` inputs is worked out once. Results are [batch, width]."""

    def __init__(self, trace: Trace, fixed: Mapping[Any, Array], batch: int) -> None:
        slots = {node: slot for slot, node in enumerate(trace.nodes)}
        known: dict[Symbol, Any] = {}
        self._program: list[tuple[int, Callable[..., Array], Callable[[list], Any]]] = []
        self._inputs = {x.data: slots[x] for x in trace.inputs.values() if x.data not in fixed}
        self._outputs = {name: slots[node] for name, node in trace.outputs.items()}
        for node in trace.nodes:
            if node.op == "constant":
                known[node] = node.data
            elif node.op == "input":
                known |= {node: fixed[node.data]} if node.data in fixed else {}
            elif all(arg in known for arg in node.args):
                known[node] = apply(NUMPY, node, [known[arg] for arg in node.args])
            else:
                at = [slots[arg] for arg in node.args]
                arguments = itemgetter(*at) if at[1:] else itemgetter(slice(at[0], at[0] + 1))
                self._program.append((slots[node], _function(node, known), arguments))
        # Operands of one shape take NumPy's quickest path.
        self._values = [
            np.array(np.broadcast_to(known[node], (batch, node.width)))
            if isinstance(known.get(node), np.ndarray | np.number) and len(node.shape) == 1
            else known.get(node)
            for node in trace.nodes
        ]

    def __call__(self, inputs: Mapping[Any, Array]) -> dict[Any, Any]:
        """The other inputs are [batch, width] each."""
        values = self._values
        for name, slot in self._inputs.items():
            values[slot] = inputs[name]
        for slot, function, arguments in self._program:
            values[slot] = function(*arguments(values))
        return {name: values[slot] for name, slot in self._outputs.items()}


def _function(node: Symbol, known: Mapping[Symbol, Any]) -> Callable[..., Array]:
    if node.op in _ENTRYWISE:
        return _ENTRYWISE[node.op]
    if node.op == "linear" and np.prod(node.data.shape) <= _MOST_DENSE_ENTRIES:
        return partial(_times, node.data.T.toarray())
    if node.op == "curve" and node.args[1] in known:
        return _lookup(known[node.args[1]])
    return lambda *args: apply(NUMPY, node, args)


def _times(matrix: Array, x: Array) -> Array:
    return x.dot(matrix)


def _lookup(curve: Any) -> Callable[[Array, Any], Array]:
    """One search for all rows: complex numbers sort by their real part first, here the row."""
    rows = np.arange(len(curve.knots))
    knots = np.empty(curve.slopes.shape, dtype=complex)
    knots.real, knots.imag = rows[:, None], np.c_[curve.knots, np.full(len(rows), np.inf)]
    search, slopes, intercepts = knots.ravel().searchsorted, curve.slopes, curve.intercepts

    def at(x: Array, _: Any) -> Array:
        keys = np.empty(x.shape, dtype=complex)
        keys.real, keys.imag = rows, x
        piece = search(keys)
        return slopes.take(piece, mode="clip") * x + intercepts.take(piece, mode="clip")

    return at
