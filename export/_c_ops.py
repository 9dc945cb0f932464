"""A trace as C loops.

A signal's code is an expression for entry `i`. What is used once and costs little stays inside the
expression that uses it; the rest is stored in the controller's work space. The order of operations
is that of the ONNX graph, so the two round alike.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from export._structure import is_gain, picked_columns
from fmu_models.shell.c_text import c_number, c_table
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

_CHEAP = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "negate": "(-{})",
    "broadcast": "{}",
    "maximum": "maximum({}, {})",
    "minimum": "minimum({}, {})",
    "relu": "maximum({}, 0.0)",
    "abs": "fabs({})",
}
_ENTRYWISE = (
    _CHEAP
    | {op: op + "({})" for op in ("sign", "sqrt", "exp", "log", "sin", "tanh")}
    | {"cbrt": "cube_root({})", "power": "pow({}, {})", "where_positive": "({} > 0 ? {} : {})"}
)


class Tables:
    """The constant arrays of one C file. The law's own keep their names, as in `law_p_slopes`."""

    def __init__(self, weights: Mapping[str, Any]) -> None:
        self._law_names = {id(array): name.replace(".", "_") for name, array in weights.items()}
        self._names: dict[tuple[str, bytes], str] = {}
        self.definitions: dict[str, str] = {}

    def name(self, array: Any, role: str = "table") -> str:
        flat = np.ravel(array)
        name = self._law_names.get(id(array)) or self._names.setdefault(
            (role, flat.tobytes()), f"law_{role}_{len(self._names)}"
        )
        if name not in self.definitions:
            is_real = flat.dtype.kind == "f"
            items = map(c_number if is_real else str, flat.tolist())
            kind, per_line = ("double", 4) if is_real else ("long", 16)
            self.definitions[name] = c_table(kind, name, items, per_line)
        return name


class Loop(NamedTuple):
    array: str
    width: int
    expression: str


class CLoops:
    """The loops that compute a trace, in order. `inputs` gives the address of each input."""

    def __init__(self, trace: Trace, inputs: Mapping[str, str], tables: Tables) -> None:
        self.loops: list[Loop] = []
        self._tables = tables
        self._arrays = {node: inputs[name] for name, node in trace.inputs.items()}
        self._expressions: dict[Symbol, str] = {}
        uses = Counter(arg for node in trace.nodes for arg in node.args)
        for node in trace.nodes:
            if node.args:
                self._expressions[node] = self._operation(node, *node.args)
                if uses[node] > 1 or node.op not in _CHEAP:
                    self._stored(node)
        for node in trace.outputs.values():
            if node.op == "input":  # which is about to be overwritten, if it is a state
                self._expressions[node] = self._entry(node)
                del self._arrays[node]
        self.results = {name: self._stored(node) for name, node in trace.outputs.items()}
        """The array in the work space that holds each result."""

    def _operation(self, node: Symbol, *args: Symbol) -> str:
        if node.op in _ENTRYWISE:
            return _ENTRYWISE[node.op].format(*map(self._entry, args))
        x, table = args[0], self._tables.name
        match node.op:
            case "curve" if is_gain(curve := args[1].data):
                return f"{table(curve.slopes[:, 0])}[i] * {self._entry(x)}"
            case "curve":
                curve = args[1].data
                pieces = f"{table(curve.slopes)}, {table(curve.intercepts, 'offsets')}"
                count = curve.knots.shape[1]
                return f"curve({table(curve.knots)}, {pieces}, {count}, i, {self._entry(x)})"
            case "linear" if picked := picked_columns(node.data):
                return " - ".join(f"{self._stored(x)}[{table(k, 'entries')}[i]]" for k in picked)
            case "linear":
                matrix = node.data
                places = f"{table(matrix.indptr, 'starts')}, {table(matrix.indices, 'entries')}"
                return f"sparse_dot({places}, {table(matrix.data)}, i, {self._stored(x)})"
            case "matmul" | "total":
                rows = table(args[1].data.T if args[1:] else np.ones(x.width), "weights")
                return f"dot({rows} + i * {x.width}, {self._stored(x)}, {x.width})"
        raise NotImplementedError(f"An exported controller cannot compute '{node.op}'.")

    def _entry(self, node: Symbol) -> str:
        index = "i" if node.width > 1 else "0"
        if node in self._arrays:
            return f"{self._arrays[node]}[{index}]"
        if node.op != "constant":
            return self._expressions[node]
        if node.width == 1:
            return f"({number})" if (number := c_number(node.data[0]))[0] == "-" else number
        return f"{self._tables.name(node.data)}[i]"

    def _stored(self, node: Symbol) -> str:
        if node not in self._arrays:
            self.loops.append(Loop(f"t{len(self.loops)}", node.width, self._entry(node)))
            self._arrays[node] = self.loops[-1].array
        return self._arrays[node]
