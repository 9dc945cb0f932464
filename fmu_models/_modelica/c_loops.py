"""Large models as loops, so that the C compiler's work does not grow with the network.

The graph is cut into statements. Statements of one form, at one depth of the graph, differ only
in their indices and numbers: they become one loop over tables of those.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby

from fmu_models._modelica.graph import OPERATIONS, Node, Value
from fmu_models.shell.c_text import c_number, c_table

Targets = Sequence[tuple[int, Value]]
"""Indices in `v`, and the values to put there."""
Row = list[int | float]
"""What fills the blanks of a form: an int is an index in `v`, a float is a number."""

_MAX_INLINED = 24  # operations in one statement
_MAX_TERMS = 6  # a longer sum is gathered term by term, since sums differ in length
_MIN_LOOP = 4
_LINES_PER_FUNCTION = 200
_CLEAR = "v[{}] = 0;"


class Loops:
    def __init__(self, name: str, references: Mapping[Node, int], scratch: int) -> None:
        self.name = name
        self.next_free = scratch
        self.parts: list[str] = []
        """The tables and functions that must precede the lines."""
        self._places = dict(references)
        self._depths: dict[Node, int] = {}
        self._groups: dict[tuple[int, str], list[Row]] = defaultdict(list)

    def lines(self, nodes: list[Node], targets: Targets) -> list[str]:
        """`nodes` are the operations under the targets, each after its operands."""
        homes = {value: index for index, value in targets if isinstance(value, Node)}
        stored, sums = _choose_stored(nodes, targets)
        for node in nodes:
            if node in stored:
                self._store(node, homes.get(node), sums.get(node))
        for index, value in targets:
            if not isinstance(value, Node) or self._places[value] != index:
                self._add(index, "=", value)
        return self._in_functions(self._statements())

    def _store(self, node: Node, index: int | None, terms: list[tuple[str, Value]] | None) -> None:
        if index is None:
            index, self.next_free = self.next_free, self.next_free + 1
        if terms:
            self._groups[0, _CLEAR].append([index])
        parts = terms or [("=", node)]
        self._depths[node] = max([self._add(index, sign, term) for sign, term in parts])
        self._places[node] = index

    def _add(self, index: int, assignment: str, value: Value) -> int:
        row: Row = [index]
        depths = [0]

        def form(part: Value) -> str:
            if not isinstance(part, Node):
                row.append(float(part))
                return "{}"
            if part in self._places:
                row.append(self._places[part])
                depths.append(self._depths.get(part, 0))
                return "v[{}]"
            return OPERATIONS[part.operation].c_format.format(*map(form, part.operands))

        statement = f"v[{{}}] {assignment} {form(value)};"
        depth = max(depths) + 1
        self._groups[depth, statement].append(row)
        return depth

    def _statements(self) -> list[str]:
        lines = []
        # A loop runs in order, so groups of one form that follow each other can share it.
        for form, config in groupby(sorted(self._groups), key=lambda key: key[1]):
            order = (lambda row: row[1:]) if "] = " not in form else None
            rows = [row for key in config for row in sorted(self._groups[key], key=order)]
            if len(rows) < _MIN_LOOP:
                lines += [form.format(*map(_literal, row)) for row in rows]
            else:
                blanks = map(self._blank, zip(*rows, strict=True))
                lines.append(f"for (int i = 0; i < {len(rows)}; i++) {form.format(*blanks)}")
        return lines

    def _blank(self, column: tuple[int | float, ...]) -> str:
        first, stride = column[0], column[1] - column[0]
        if all(item == first for item in column):
            return _literal(first)
        is_index = isinstance(first, int)
        if is_index and all(item == first + k * stride for k, item in enumerate(column)):
            return f"{first} + {stride} * i"
        table = f"{self.name}_table{len(self.parts)}"
        kind = "double" if not is_index else "uint16_t" if max(column) < 2**16 else "uint32_t"
        self.parts.append(c_table(kind, table, map(_literal, column), per_line=14))
        return f"{table}[i]"

    def _in_functions(self, lines: list[str]) -> list[str]:
        if len(lines) <= _LINES_PER_FUNCTION:
            return lines
        calls: list[str] = []
        for first in range(0, len(lines), _LINES_PER_FUNCTION):
            name = f"{self.name}_part{len(calls)}"
            body = "".join(f"    {line}\n" for line in lines[first : first + _LINES_PER_FUNCTION])
            self.parts.append(f"static void {name}(double *v) {{\n{body}}}\n")
            calls.append(f"{name}(v);")
        return calls


def _literal(item: int | float) -> str:
    return str(item) if isinstance(item, int) else c_number(item)


def _choose_stored(
    nodes: list[Node], targets: Targets
) -> tuple[set[Node], dict[Node, list[tuple[str, Value]]]]:
    """The nodes that get a place in `v`, and the signed terms of those that are long sums."""
    uses = Counter(x for node in nodes for x in node.operands if isinstance(x, Node))
    stored = {node for node in nodes if uses[node] != 1}
    stored.update(value for _, value in targets if isinstance(value, Node) and value.operands)
    sums, absorbed = {}, set()
    for node in reversed(nodes):
        if node.operation in ("+", "-") and node not in absorbed:
            terms, inner = _terms(node, stored)
            if len(terms) > _MAX_TERMS:
                sums[node] = terms
                absorbed.update(inner)
    stored.update(sums)
    sizes: dict[Node, int] = {}
    for node in nodes:
        if node not in stored and node not in absorbed:
            sizes[node] = 1 + sum(sizes.get(x, 0) for x in node.operands if isinstance(x, Node))
            if sizes[node] > _MAX_INLINED:
                stored.add(node)
                del sizes[node]
    return stored, sums


def _terms(total: Node, stored: set[Node]) -> tuple[list[tuple[str, Value]], list[Node]]:
    terms, inner = [], []
    stack: list[tuple[Value, bool]] = [(total, False)]
    while stack:
        part, is_negated = stack.pop()
        is_sum = isinstance(part, Node) and part.operation in ("+", "-", "neg")
        if is_sum and (part is total or part not in stored):
            inner.append(part)
            stack.append((part.operands[-1], is_negated != (part.operation != "+")))
            stack += [(first, is_negated) for first in part.operands[:-1]]
        else:
            terms.append(("-=" if is_negated else "+=", part))
    return terms, inner
