"""The law's operations as C statements.

A symbol's code is an expression for entry `i`. Arithmetic only builds expressions; every other
operation stores its result in the controller's work space. The order of operations is that of the
ONNX graph, so the two round alike.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from export._symbols import Symbol, common_width, incidence, is_gain
from fmu_models.shell.c_text import c_number, c_table
from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve

_UNARY = {
    "abs": "fabs({0})",
    "relu": "{0} < 0 ? 0.0 : {0}",
    "sin": "sin({0})",
    "tanh": "tanh({0})",
    "cbrt": "copysign(pow(fabs({0}), 1.0 / 3), {0})",  # as in ONNX, which has no cube root
}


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


class Stored(NamedTuple):
    name: str
    width: int
    expression: str


class COps:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._stored: dict[str, Stored] = {}

    def array(self, name: str, width: int) -> Symbol:
        return Symbol(self, f"{name}[{'i' if width > 1 else 0}]", width)

    def store(self, expression: str, width: int) -> Symbol:
        fresh = Stored(f"t{len(self._stored)}", width, expression)
        return self.array(self._stored.setdefault(expression, fresh).name, width)

    def pointer(self, x: Symbol) -> str:
        """The name of an array that holds `x`."""
        is_array = re.fullmatch(r"[\w>-]+\[[i0]\]", x.code)
        return (x if is_array else self.store(x.code, x.width)).code[:-3]

    def needed_for(self, pointers: Iterable[str]) -> list[Stored]:
        """What must be computed, in order, for these arrays to hold their values."""
        wanted, needed = set(pointers), []
        for stored in reversed(self._stored.values()):
            if stored.name in wanted:
                wanted.update(re.findall(r"\w+", stored.expression))
                needed.append(stored)
        return needed[::-1]

    def arithmetic(self, operator: str, left: Any, right: Any) -> Symbol:
        code = f"({self._entry(left)} {operator} {self._entry(right)})"
        return Symbol(self, code, common_width(left, right))

    def curve(self, curve: Curve, x: Symbol) -> Symbol:
        if is_gain(curve):
            return self.arithmetic("*", curve.slopes[:, 0], x)
        name = self._tables.name
        tables = f"{name(curve.knots)}, {name(curve.slopes)}, {name(curve.intercepts, 'offsets')}"
        return self.store(f"curve({tables}, {curve.knots.shape[1]}, i, {x.code})", x.width)

    def clip(self, x: Symbol, lower: Any, upper: Any) -> Symbol:
        if upper is None:
            return x
        return self.store(f"clip({x.code}, {self._entry(upper)})", x.width)

    def where_positive(self, test: Symbol, zero: float, x: Symbol) -> Symbol:
        return self.store(f"{test.code} > 0 ? 0.0 : {x.code}", x.width)

    def differences(self, graph: Graph, x: Symbol) -> Symbol:
        values, name = self.pointer(x), self._tables.name
        code = f"{values}[{name(graph.heads)}[i]] - {values}[{name(graph.tails)}[i]]"
        return self.store(code, graph.edges)

    def outflow(self, graph: Graph, x: Symbol) -> Symbol:
        parts = incidence(graph)._asdict()
        tables = ", ".join(self._tables.name(table, role) for role, table in parts.items())
        return self.store(f"outflow({tables}, i, {self.pointer(x)})", graph.nodes)

    def unary(self, name: str, x: Symbol) -> Symbol:
        argument = self.array(self.pointer(x), x.width)
        return self.store(_UNARY[name].format(argument.code), x.width)

    def matmul(self, x: Symbol, weights: Any) -> Symbol:
        rows = self._tables.name(weights.T, "weights")
        code = f"dot({rows} + i * {x.width}, {self.pointer(x)}, {x.width})"
        return self.store(code, weights.shape[1])

    def _entry(self, value: Any) -> str:
        if isinstance(value, Symbol):
            return value.code
        if np.ndim(value):
            return self.array(self._tables.name(value), len(value)).code
        return c_number(value)
