"""The law's operations as ONNX nodes.

Inside the graph a signal is [width, batch]: ONNX Runtime then broadcasts a node's constant, and
gathers a node's values, along whole rows. Tables that follow from the weights are computed by the
graph, which a runtime does once on loading, so the weights stand in the file exactly once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper

from export._symbols import Symbol, common_width, incidence, is_gain
from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve

_ARITHMETIC = {"+": "Add", "-": "Sub", "*": "Mul"}
_UNARY = {"abs": "Abs", "relu": "Relu", "sin": "Sin", "tanh": "Tanh"}


class OnnxOps:
    def __init__(self, weights: Mapping[str, Any]) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, Any] = {}
        self._names = {id(array): name for name, array in weights.items()}

    def input(self, name: str, width: int) -> Symbol:
        return Symbol(self, self._node("Transpose", name, perm=[1, 0]), width)

    def output(self, name: str, x: Symbol) -> None:
        self.nodes.append(helper.make_node("Transpose", [x.code], [name], perm=[1, 0]))

    def arithmetic(self, operator: str, left: Any, right: Any) -> Symbol:
        result = self._node(_ARITHMETIC[operator], self._column(left), self._column(right))
        return Symbol(self, result, common_width(left, right))

    def curve(self, curve: Curve, x: Symbol) -> Symbol:
        if is_gain(curve):
            gain = self._node("Gather", curve.slopes, [0], axis=1)
            return Symbol(self, self._node("Mul", gain, x), x.width)
        count = curve.knots.shape[1]
        piece = self._search(curve.knots, x)
        padded = np.minimum(np.arange(2 ** count.bit_length()), count)
        slope, intercept = (
            self._node("GatherElements", self._node("Gather", table, padded, axis=1), piece, axis=1)
            for table in (curve.slopes, self._intercepts(curve))
        )
        return Symbol(self, self._node("Add", self._node("Mul", slope, x), intercept), x.width)

    def clip(self, x: Symbol, lower: Any, upper: Any) -> Symbol:
        if upper is None:
            return x
        bound = self._column(upper)
        raised = self._node("Max", x, self._node("Neg", bound))
        return Symbol(self, self._node("Min", raised, bound), x.width)

    def where_positive(self, test: Symbol, zero: float, x: Symbol) -> Symbol:
        keep = self._node("Cast", self._node("LessOrEqual", test, 0.0), to=TensorProto.DOUBLE)
        return Symbol(self, self._node("Mul", keep, x), x.width)  # quicker than Where

    def differences(self, graph: Graph, x: Symbol) -> Symbol:
        ends = (self._node("Gather", x, end, axis=0) for end in (graph.heads, graph.tails))
        return Symbol(self, self._node("Sub", *ends), graph.edges)

    def outflow(self, graph: Graph, x: Symbol) -> Symbol:
        """Nodes of like degree are summed together, padded with zeros to at most four times."""
        starts, edges, signs = incidence(graph)
        degrees = np.diff(starts)
        classes = np.array([(max(int(d) - 1, 1).bit_length() + 1) // 2 for d in degrees])
        sums = []
        for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
            slots = np.arange(max(degrees[members].max(), 1))[:, None]
            places = starts[members] + np.minimum(slots, degrees[members] - 1)
            factors = np.where(slots < degrees[members], signs[places], 0.0)[..., None]
            terms = self._node("Mul", self._node("Gather", x, edges[places], axis=0), factors)
            sums.append(self._node("ReduceSum", terms, [0], keepdims=0))
        if len(sums) == 1:
            return Symbol(self, sums[0], graph.nodes)
        order = np.argsort(np.argsort(classes, kind="stable"))
        joined = self._node("Concat", *sums, axis=0)
        return Symbol(self, self._node("Gather", joined, order, axis=0), graph.nodes)

    def unary(self, name: str, x: Symbol) -> Symbol:
        if name == "cbrt":
            size = self._node("Pow", self._node("Abs", x), 1 / 3)
            return Symbol(self, self._node("Mul", self._node("Sign", x), size), x.width)
        return Symbol(self, self._node(_UNARY[name], x), x.width)

    def matmul(self, x: Symbol, weights: Any) -> Symbol:
        # ONNX Runtime 1.16 fuses Transpose and MatMul into a kernel that has no float64.
        return Symbol(self, self._node("Gemm", weights, x, transA=1), weights.shape[1])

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

    def _column(self, value: Any) -> Any:
        if isinstance(value, Symbol):
            return value
        return self._node("Unsqueeze", value, [1]) if np.ndim(value) else float(value)

    def _node(self, operator: str, *operands: Any, **attributes: Any) -> str:
        names = [self._name(operand) for operand in operands]
        result = f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _name(self, value: Any) -> str:
        if isinstance(value, Symbol | str):
            return value if isinstance(value, str) else value.code
        name = self._names.get(id(value), f"c{len(self.constants)}")
        array = np.asarray(value)
        self.constants[name] = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        return name
