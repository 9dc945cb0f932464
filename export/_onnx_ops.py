"""A trace as ONNX nodes.

Inside the graph a signal is [width, batch]: ONNX Runtime then broadcasts a node's constant, and
gathers a node's values, along whole rows. Tables that follow from the weights are computed by the
graph, which a runtime does once on loading, so the weights stand in the file exactly once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper
from scipy.sparse import csr_array

from export._structure import is_gain, picked_columns
from neuralpi.systems.functions import Curve
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

_ENTRYWISE = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "negate": "Neg",
    "maximum": "Max",
    "minimum": "Min",
    "power": "Pow",
} | {op: op.title() for op in ("abs", "relu", "sign", "sqrt", "exp", "log", "sin", "tanh")}
"""Those that ONNX Runtime has in float64."""


class OnnxGraph:
    """The nodes and constants that compute a trace. `weights` names constants."""

    def __init__(self, trace: Trace, weights: Mapping[str, Any], any_input: str) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, Any] = {}
        self._names = {id(array): name for name, array in weights.items()}
        self._tensors: dict[Symbol, str] = {}
        for node in trace.nodes:
            if node.op != "constant":
                self._tensors[node] = self._operation(node, *node.args)
        for name, node in trace.outputs.items():
            tensor = self._name(node)
            if not Trace({name: node}).inputs:
                batch = self._node("Shape", any_input, end=1)
                tensor = self._node(
                    "Expand", tensor, self._node("Concat", [node.width], batch, axis=0)
                )
            self.nodes.append(helper.make_node("Transpose", [tensor], [name], perm=[1, 0]))

    def _operation(self, node: Symbol, *args: Symbol) -> str:
        if node.op in _ENTRYWISE:
            return self._node(_ENTRYWISE[node.op], *args)
        match node.op:
            case "input":
                return self._node("Transpose", node.data, perm=[1, 0])
            case "cbrt":
                size = self._node("Pow", self._node("Abs", *args), 1 / 3)
                return self._node("Mul", self._node("Sign", *args), size)
            case "where_positive":
                return self._where_positive(*args)
            case "broadcast":
                return self._node("Expand", *args, [node.width, 1])
            case "total":
                return self._node("ReduceSum", *args, [0])
            case "linear":
                return self._linear(node.data, *args)
            case "curve":
                return self._curve(args[1].data, args[0])
            case "matmul":
                # ONNX Runtime 1.16 fuses Transpose and MatMul into a kernel that has no float64.
                return self._node("Gemm", args[1].data, args[0], transA=1)
        raise NotImplementedError(f"ONNX Runtime has no '{node.op}' in float64.")

    def _where_positive(self, test: Symbol, a: Symbol, b: Symbol) -> str:
        if a.op == "constant" and not a.data.any() and a.width <= b.width:
            keep = self._node("Cast", self._node("LessOrEqual", test, 0.0), to=TensorProto.DOUBLE)
            return self._node("Mul", keep, b)  # quicker than Where
        return self._node("Where", self._node("Greater", test, 0.0), a, b)

    def _curve(self, curve: Curve, x: Symbol) -> str:
        if is_gain(curve):
            return self._node("Mul", self._node("Gather", curve.slopes, [0], axis=1), x)
        count = curve.knots.shape[1]
        piece = self._search(curve.knots, x)
        padded = np.minimum(np.arange(2 ** count.bit_length()), count)
        slope, intercept = (
            self._node("GatherElements", self._node("Gather", table, padded, axis=1), piece, axis=1)
            for table in (curve.slopes, self._intercepts(curve))
        )
        return self._node("Add", self._node("Mul", slope, x), intercept)

    def _linear(self, matrix: csr_array, x: Symbol) -> str:
        """Rows of like length are summed together, padded with zeros to at most four times."""
        if picked := picked_columns(matrix):
            terms = [self._node("Gather", x, columns, axis=0) for columns in picked]
            return self._node("Sub", *terms) if len(terms) == 2 else terms[0]
        starts, lengths = matrix.indptr, np.diff(matrix.indptr)
        classes = np.array([(max(int(n) - 1, 1).bit_length() + 1) // 2 for n in lengths])
        sums = []
        for rows in (np.flatnonzero(classes == each) for each in np.unique(classes)):
            slots = np.arange(max(lengths[rows].max(), 1))[:, None]
            places = starts[rows] + np.minimum(slots, lengths[rows] - 1)
            factors = np.where(slots < lengths[rows], matrix.data[places], 0.0)[..., None]
            gathered = self._node("Gather", x, matrix.indices[places], axis=0)
            sums.append(
                self._node("ReduceSum", self._node("Mul", gathered, factors), [0], keepdims=0)
            )
        if len(sums) == 1:
            return sums[0]
        order = np.argsort(np.argsort(classes, kind="stable"))
        return self._node("Gather", self._node("Concat", *sums, axis=0), order, axis=0)

    def _search(self, knots: Any, x: Symbol) -> str:
        """How many knots lie below `x`, by bisection. The last knot repeats to fill the tree."""
        count = knots.shape[1]
        found = ""
        for level in range(count.bit_length()):
            span = 2 ** (count.bit_length() - level)
            places = np.minimum(np.arange(2**level) * span + span // 2 - 1, count - 1)
            knot = self._node("Gather", knots, places, axis=1)
            if found:
                knot = self._node("GatherElements", knot, found, axis=1)
            bit = self._node("Cast", self._node("Greater", x, knot), to=TensorProto.INT32)
            found = self._node("Add", self._node("Add", found, found), bit) if found else bit
        return found

    def _intercepts(self, curve: Curve) -> str:
        """`Curve.intercepts`, in the same order of operations."""
        count = curve.knots.shape[1]

        def columns(table: Any, start: int, stop: int) -> str:
            return self._node("Slice", table, [start], [stop], [1])

        bends = self._node("Sub", columns(curve.slopes, 0, -1), columns(curve.slopes, 1, count + 1))
        drops = self._node("Mul", bends, curve.knots)
        below = self._node("CumSum", columns(drops, 0, count // 2 + 1), 1, reverse=1)
        above = self._node("CumSum", columns(drops, count // 2, count), 1)
        return self._node("Concat", self._node("Neg", below), above, axis=1)

    def _node(self, operator: str, *operands: Any, **attributes: Any) -> str:
        names = [self._name(operand) for operand in operands]
        result = f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _name(self, value: Any) -> str:
        if isinstance(value, Symbol):
            if value not in self._tensors:  # a constant, which becomes a column
                self._tensors[value] = self._node("Unsqueeze", value.data, [1])
            return self._tensors[value]
        if isinstance(value, str):
            return value
        name = self._names.get(id(value), f"c{len(self.constants)}")
        array = np.asarray(value)
        self.constants[name] = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        return name
