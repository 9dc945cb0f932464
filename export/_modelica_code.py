"""A trace as Modelica equations, with the tables that they read."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from neuralpi.systems.functions import Curve
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

CURVE = """\
function piecewiseLinear "Piece j + 1 holds above knot j"
  input Real x;
  input Real knots[:];
  input Real slopes[size(knots, 1) + 1];
  input Real intercepts[size(knots, 1) + 1];
  output Real y;
algorithm
  y := slopes[1] * x + intercepts[1];
  for j in 1:size(knots, 1) loop
    if x > knots[j] then
      y := slopes[j + 1] * x + intercepts[j + 1];
    end if;
  end for;
end piecewiseLinear;"""

_SUM, _PRODUCT, _ATOM = range(3)
_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_CALLS = {
    "relu": "max({0}, 0.0)",
    "cbrt": "(sign({0}) * abs({0}) ^ (1 / 3))",
    "expm1": "(exp({0}) - 1)",
    "log1p": "log(1 + {0})",
    "maximum": "max({0}, {1})",
    "minimum": "min({0}, {1})",
    "power": "(({0}) ^ ({1}))",
    "where_positive": "(if {0} > 0 then {1} else {2})",
}
_LONGEST_TERM = 50


class _Term(NamedTuple):
    """An expression for the entry `i`, and how tightly it binds."""

    text: str
    rank: int = _ATOM

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"


def number(value: float) -> str:
    """An absent limit is infinite, for which Modelica has no word."""
    return repr(float(np.clip(value, -1e300, 1e300)))


class Equations:
    """They define each output of the trace, entry by entry.

    An algorithm would be shorter, but tools mistake what it sets once its outputs are connected.

    Args:
        inputs: how each input is read, with {} for the index if it has one.
        targets: likewise, the variable of each output.
        owner: the law, from whose parts the tables take their names.
    """

    def __init__(
        self, trace: Trace, inputs: Mapping[str, str], targets: Mapping[str, str], owner: Any
    ) -> None:
        self.tables: dict[str, np.ndarray] = {}
        self.variables: dict[str, int] = {}
        self._equations: list[tuple[int, str]] = []
        self._taken = {*inputs, *targets, "i", "k", "sample_time", "start_time"}
        self._known = {_key(value): name for name, value in reversed(list(_parts(owner, "")))}
        self._table_names: dict[Any, str] = {}
        self._stored = {node: inputs[name] for name, node in trace.inputs.items()}
        self._terms: dict[Symbol, _Term] = {}
        uses = Counter(arg for node in trace.nodes for arg in node.args)
        uses.update(trace.outputs.values())
        for node in trace.nodes:
            if node.args:
                self._write(node, is_shared=uses[node] > 1)
        for name, node in trace.outputs.items():
            self._equations.append(
                (node.width, f"{targets[name].format('i')} = {self._term(node).text};")
            )

    def lines(self) -> Iterator[str]:
        """A loop for each size: equations hold in any order."""
        for size in dict.fromkeys(size for size, _ in self._equations):
            yield f"for i in 1:{size} loop"
            yield from (f"  {text}" for count, text in self._equations if count == size)
            yield "end for;"

    def _write(self, node: Symbol, is_shared: bool) -> None:
        name = "t"
        if node.op in ("linear", "matmul", "total"):
            self._terms[node] = _Term(self._product(node))
        elif node.op == "curve":
            curve, name = node.args[1].data, self._known.get(id(node.args[1].data), "curve")
            parts = ("knots", "slopes", "intercepts")
            rows = ", ".join(
                f"{self._table(getattr(curve, x), f'{name}_{x}')}[i, :]" for x in parts
            )
            self._terms[node] = _Term(f"piecewiseLinear({self._term(node.args[0]).text}, {rows})")
        else:
            self._terms[node] = self._entrywise(node)
        if is_shared or len(self._terms[node].text) > _LONGEST_TERM or node.width == 1:
            self._store(node, name)

    def _entrywise(self, node: Symbol) -> _Term:
        terms = [self._term(arg) for arg in node.args]
        if node.op == "broadcast":
            return terms[0]
        if node.op == "negate":
            return _Term(f"(-{terms[0].within(_PRODUCT)})")
        if node.op in _OPERATORS:
            rank = _SUM if node.op in ("add", "subtract") else _PRODUCT
            left, right = terms[0].within(rank), terms[1].within(rank + 1)
            return _Term(f"{left} {_OPERATORS[node.op]} {right}", rank)
        texts = [term.text for term in terms]
        return _Term(
            _CALLS[node.op].format(*texts)
            if node.op in _CALLS
            else f"{node.op}({', '.join(texts)})"
        )

    def _product(self, node: Symbol) -> str:
        x, width = self._store(node.args[0]), node.args[0].width
        if node.op == "total":
            return f"sum({x.format('k')} for k in 1:{width})"
        if node.op == "matmul":
            weights = self._table(node.args[1].data, "weights")
            return f"sum({x.format('k')} * {weights}[k, i] for k in 1:{width})"
        matrix = node.data
        is_picking = (np.diff(matrix.indptr) == 1).all()
        entry = "i" if is_picking else "k"
        term = x.format(f"{self._table(matrix.indices + 1, 'index')}[{entry}]")
        if (matrix.data != 1).any():
            term = f"{self._table(matrix.data, 'factor')}[{entry}] * {term}"
        if is_picking:
            return f"({term})"
        ends = self._table(matrix.indptr, "ends")
        return f"sum({term} for k in {ends}[i] + 1:{ends}[i + 1])"

    def _term(self, node: Symbol) -> _Term:
        if (
            node.op == "constant"
            and len(set(node.data)) == 1
            and _key(node.data) not in self._known
        ):
            return _Term(number(node.data[0]) if node.data[0] >= 0 else f"({number(node.data[0])})")
        if node.op == "constant" or node in self._stored:
            return _Term(self._store(node).format("i" if node.width > 1 else 1))
        return self._terms[node]

    def _store(self, node: Symbol, name: str = "t") -> str:
        if node.op == "constant":
            return self._table(node.data, "c") + "[{}]"
        if node not in self._stored:
            self.variables[variable := self._new(name)] = node.width
            self._equations.append((node.width, f"{variable}[i] = {self._terms[node].text};"))
            self._stored[node] = variable + "[{}]"
        return self._stored[node]

    def _table(self, values: np.ndarray, name: str) -> str:
        if _key(values) not in self._table_names:
            self._table_names[_key(values)] = new = self._new(self._known.get(_key(values), name))
            self.tables[new] = values
        return self._table_names[_key(values)]

    def _new(self, stem: str) -> str:
        name, count = stem, 0
        while name in self._taken or name in ("t", "c", "index"):
            count += 1
            name = f"{stem}{count}"
        self._taken.add(name)
        return name


def _key(value: Any) -> Any:
    return (
        (value.shape, value.dtype.kind, value.tobytes())
        if isinstance(value, np.ndarray)
        else id(value)
    )


def _parts(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The arrays and curves inside a law, by names such as `consensus_gain`."""
    if isinstance(value, Curve | np.ndarray):
        yield name, value
    elif is_dataclass(value):
        for field in fields(value):
            yield from _parts(getattr(value, field.name), f"{name}_{field.name}".lstrip("_"))
    elif isinstance(value, tuple):
        for position, entry in enumerate(value, start=1):
            yield from _parts(entry, f"{name}{position}")
