"""One function of the kernel as C, which is also CUDA. No pass of a loop needs another."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import in_order
from neuralpi.training.kernel.loops import CALLS, GATHERS, arrange
from neuralpi.training.kernel.memory import Memory, Place

_OPERATORS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negate": "-{}",
    "broadcast": "{}",
}
_ARRAYS = {
    "const real": ("shared", "weights", "row"),
    "const int32_t": ("index",),
    "vec": ("scenario", "frame", "carry", "carry_next", "adjoint", "adjoint_next"),
    "vec ": ("work", "sums", "results"),
}
_LONGEST_UNROLLED = 12
_MOST_PADDING = 1.5


class Store(NamedTuple):
    """A result of the function. A call has no place, and a gradient adds to its place."""

    node: Symbol
    place: Place | None
    adds: bool = False


class Function:
    def __init__(
        self, memory: Memory, places: Mapping[Any, Place], stores: Sequence[Store]
    ) -> None:
        """`places` has those of the inputs, by their names, and of the pieces, by their nodes."""
        self._memory, self._inputs = memory, places
        self._stores: dict[Symbol, list[Store]] = defaultdict(list)
        for store in stores:
            node = store.node
            if not node.args or (node.op == "pick" and store.place):
                node = Symbol("broadcast", (node,), node.shape)
            self._stores[node].append(store)
        self._nodes = [node for node in in_order(self._stores) if node.args]
        self._homes: dict[Symbol, Place] = {}
        self._free: dict[int, list[Place]] = defaultdict(list)
        self._work = 0

    def text(self, name: str) -> str:
        groups = [
            group
            for level in arrange(self._nodes, self._stores)
            for group in [*([call] for call in level.calls), *level.loops.values()]
        ]
        last_use = {arg: k for k, group in enumerate(groups) for node in group for arg in node.args}
        lines = [
            f"{kind.strip()} *const {array} = c->{array};"
            for kind, arrays in _ARRAYS.items()
            for array in arrays
        ]
        for k, group in enumerate(groups):
            for node in group:
                if last_use.get(node, k) > k:
                    self._homes[node] = self._home_for(node)
            lines += self._call(group[0]) if group[0].op in CALLS else self._loop(group)
            lines.append("BARRIER;")
            for arg in dict.fromkeys(arg for node in group for arg in node.args):
                if last_use[arg] == k and (home := self._homes.get(arg)) and home.array == "work":
                    self._free[arg.width].append(home)
        self._memory.sizes["work"] = max(self._memory.size("work"), self._work)
        body = "".join(f"    {line}\n" for line in lines)
        return f"STAGE {name}(const Context *c) {{\n{body}}}\n"

    def _home_for(self, node: Symbol) -> Place:
        if node in self._inputs:
            return self._inputs[node]
        for store in self._stores.get(node, ()):
            if store.place and not store.adds:
                return store.place
        if self._free[node.width]:
            return self._free[node.width].pop()
        self._work += node.width
        return Place("work", self._work - node.width)

    def _place(self, node: Symbol) -> Place:
        if node.op == "constant":
            return self._memory.stored("shared", node.data, node)
        return self._inputs[node.data] if node.op == "input" else self._homes[node]

    def _call(self, node: Symbol) -> Iterator[str]:
        if node.op == "outer":
            (x, g), (rows, columns) = map(self._place, node.args), node.shape
            sums = self._stores[node][0].place
            assert sums
            total = sums.entry(f"i * {columns} + k")
            yield f"EACH(i, {rows}) ACROSS(k, {columns})"
            yield f"    {total} += {x.vector('i')} * {g.vector('k')};"
            return
        number = self._memory.table(node.args[0])
        table = f"c->tables + {number}"
        arrays = ", ".join(self._place(arg).pointer for arg in node.args[1:])
        if node.op == "piece":
            yield f"c->search({table}, {arrays}, {self._homes[node].pointer});"
        elif node.op == "pick":
            yield f"c->pick({table}, {node.data}, {arrays}, {self._homes[node].pointer});"
        else:
            sums = self._memory.reserve("sums", 3 * node.width)
            self._memory.table_sums.append((number, sums))
            yield f"c->add_gradient(c, {table}, {sums.pointer}, {arrays});"

    def _loop(self, group: list[Symbol]) -> Iterator[str]:
        names = {node: f"v{k}" for k, node in enumerate(group)}
        sums: dict[Any, list[Symbol]] = defaultdict(list)
        for node in group:
            if node.op in GATHERS:  # products with one matrix share their inner loop
                sums[node.op, _pattern_key(node), node.args[1:], node.args[0].width].append(node)
        lines = [line for nodes in sums.values() for line in self._sums(nodes, names)]
        for node, name in names.items():
            if node.op not in GATHERS:
                lines.append(f"const vec {name} = {self._expression(node, names)};")
            stores = [(store.place, store.adds) for store in self._stores.get(node, ())]
            stores += [(self._homes[node], False)] if node in self._homes else []
            for place, adds in dict.fromkeys(stores):
                assert place
                lines.append(f"{place.entry('i')} {'+=' if adds else '='} {name};")
        yield "#pragma GCC unroll 1"
        yield f"ACROSS(i, {group[0].width}) {{"
        yield from (f"    {line}" for line in lines)
        yield "}"

    def _expression(self, node: Symbol, names: Mapping[Symbol, str]) -> str:
        args = [
            names.get(arg) or self._place(arg).vector("i" if arg.width > 1 else "0")
            for arg in node.args
        ]
        if node.op == "random":
            draw = node.data
            counts = f"{draw.kind}_counts(hashed({', '.join(args)}, i, {draw.stream}u))"
            return f"{counts} * (real){draw.scale!r}"
        if node.op in _OPERATORS:
            return _OPERATORS[node.op].format(*args)
        return f"op_{node.op}({', '.join(args)})"

    def _sums(self, nodes: list[Symbol], names: Mapping[Symbol, str]) -> Iterator[str]:
        header, column, factor = self._terms(nodes[0])
        yield f"vec {', '.join(f'{names[node]} = {{0}}' for node in nodes)};"
        yield from header[:-1]
        yield f"{header[-1]} {{"
        for node in nodes:
            yield f"    {names[node]} += {factor}{self._place(node.args[0]).vector(column)};"
        yield "}"

    def _terms(self, node: Symbol) -> tuple[list[str], str, str]:
        """The inner loop over k, the entry of the argument that it takes, and the factor on it."""
        count = node.args[0].width
        if node.op == "total":
            return [f"EACH(k, {count})"], "k", ""
        if node.op in ("matmul", "matmul_back"):
            at = f"k * {node.width} + i" if node.op == "matmul" else f"i * {count} + k"
            return [f"EACH(k, {count})"], "k", f"{self._place(node.args[1]).entry(at)} * "
        if node.op == "linear":
            matrix = _padded(node.data)
        else:
            matrix = node.data.adjacency(np.arange(1, node.data.edges + 1))

        def stored(array: str, role: str, values: Any) -> Place:
            return self._memory.stored(array, values, (_pattern_key(node), role))

        lengths = np.diff(matrix.indptr)
        if lengths.min() == (length := lengths.max()):
            header = [f"#pragma GCC unroll {min(length, _LONGEST_UNROLLED)}", f"EACH(j, {length})"]
            k = f"i * {length} + j"
        else:
            starts, k = stored("index", "starts", matrix.indptr), "k"
            header = [f"for (int64_t k = {starts.entry('i')}; k < {starts.entry('i + 1')}; k++)"]
        if node.op == "neighbours":
            edge = stored("index", "edges", matrix.data - 1).entry(k)
            factor = f"{self._place(node.args[1]).entry(edge)} * "
        elif (matrix.data == 1).all():
            factor = ""
        else:
            factor = f"{stored('shared', 'factors', matrix.data).entry(k)} * "
        return header, stored("index", "columns", matrix.indices).entry(k), factor


def _pattern_key(node: Symbol) -> Any:
    matrix = node.data
    if node.op != "linear":
        return matrix
    return matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()


def _padded(matrix: csr_array) -> csr_array:
    """Zeros give all rows one length, where that takes few: such a loop can be unrolled."""
    lengths = np.diff(matrix.indptr)
    rows, longest = len(lengths), lengths.max()
    if rows * longest > _MOST_PADDING * matrix.nnz + rows:
        return matrix
    is_used = np.arange(longest) < lengths[:, None]
    factors, columns = np.zeros((rows, longest)), np.zeros((rows, longest), dtype=np.int64)
    factors[is_used], columns[is_used] = matrix.data, matrix.indices
    starts = np.arange(rows + 1) * longest
    return csr_array((factors.ravel(), columns.ravel(), starts), shape=matrix.shape)
