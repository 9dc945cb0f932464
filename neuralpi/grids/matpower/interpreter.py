"""Working out the tables of a `.m` file. Whatever is not understood is refused, never skipped."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neuralpi.grids.matpower import vocabulary
from neuralpi.grids.matpower.syntax import Node, Program, Statement
from neuralpi.grids.matpower.tokens import NotUnderstood, table_rows
from neuralpi.grids.matpower.vocabulary import COLUMN_NAMES, CONSTANTS, FUNCTIONS, check_size


@dataclass
class Workspace:
    """Values are two-dimensional arrays, texts, or lists for cell arrays.

    A field goes by its full name, such as ``mpc.bus``. `lines` has the line of each row of
    the tables that were written out.
    """

    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)


def interpret(program: Program) -> Workspace:
    interpreter = _Interpreter()
    with np.errstate(all="ignore"):
        interpreter.follow(program.statements)
    return interpreter.workspace


class _Interpreter:
    def __init__(self) -> None:
        self.workspace = Workspace()
        self.values = self.workspace.values
        self.ends: list[int] = []  # what `end` means inside the indices being worked out
        self.row_lines: list[int] = []
        self.returned = False

    def follow(self, statements: list[Statement]) -> None:
        for statement in statements:
            if self.returned:
                return
            try:
                getattr(self, f"_{statement.kind}")(*statement.parts)
            except NotUnderstood as error:
                raise NotUnderstood(str(error), error.line or statement.line) from None
            except (ValueError, TypeError, LookupError, RecursionError):
                reason = "the sizes or arguments in this statement do not fit together"
                raise NotUnderstood(reason, statement.line) from None

    def _if(self, condition: Node, then: list[Statement], otherwise: list[Statement]) -> None:
        value = self.numbers(condition)
        self.follow(then if value.size and value.all() else otherwise)

    def _call(self, node: Node) -> None:
        if node == ("name", "return"):
            self.returned = True
        elif node == ("name", "define_constants"):
            for names in COLUMN_NAMES.values():
                self.values.update({name: _array(number) for name, number in names.items()})
        elif node[0] == "index" and node[1] in vocabulary.MESSAGES:
            self.value(("cell", [(0, node[2])]))  # prints nothing, but its arguments must be known
        else:
            self.value(node)

    def _assign(self, target: Node, source: Node) -> None:
        if target[0] == "matrix":
            self.unpack(target, source)
        elif target[0] == "index":
            self.assign_part(target[1], target[2], source)
        elif target[0] == "name":
            self.assign_whole(target[1], source)
        else:
            raise NotUnderstood("the left side of '=' is not a variable")

    def unpack(self, target: Node, source: Node) -> None:
        """``[PQ, PV, ...] = idx_bus``"""
        names = [node for _, row in target[1] for node in row]
        function = source[1] if source[0] in ("name", "index") else ""
        if function not in COLUMN_NAMES or any(node[0] != "name" for node in names):
            raise NotUnderstood("only MATPOWER's idx_ functions may give several values")
        numbers = list(COLUMN_NAMES[function].values())
        for position, (_, name) in enumerate(names):
            self.values[name] = _array(numbers[position])

    def assign_whole(self, name: str, source: Node) -> None:
        if source[0] == "name" and (fields := self.fields(source[1])):
            assigned = {name + ending: value for ending, value in fields.items()}
        elif source in (("name", "struct"), ("index", "struct", [])):
            assigned = {}
        else:
            assigned = {name: self.value(source)}
        for ending in ("", *self.fields(name)):
            self.values.pop(name + ending, None)
            self.workspace.lines.pop(name + ending, None)
        self.values.update(assigned)
        if source[0] in ("table", "matrix"):
            self.workspace.lines[name] = self.row_lines

    def fields(self, name: str) -> dict[str, Any]:
        return {
            key.removeprefix(name): value
            for key, value in self.values.items()
            if key.startswith(name + ".")
        }

    def assign_part(self, name: str, arguments: list[Node], source: Node) -> None:
        table = self.numbers(("name", name)).astype(float)
        indices, value = self.indices(table, arguments), self.numbers(source)
        if source[0] in ("table", "matrix") and not value.size:
            self.values[name] = _without(table, indices)
        elif len(indices) == 1:
            rows, columns = np.unravel_index(indices[0], table.shape, order="F")
            table[rows, columns] = value.ravel(order="F")
            self.values[name] = table
        else:
            self.values[name] = _with_block(table, indices, value)

    def indices(self, table: np.ndarray, arguments: list[Node]) -> list[np.ndarray]:
        """For each argument, the positions that it selects, counted from 0."""
        if len(arguments) not in (1, 2):
            raise NotUnderstood("a table takes one or two indices")
        sizes = table.shape if len(arguments) == 2 else (table.size,)
        indices = []
        for node, size in zip(arguments, sizes, strict=True):
            self.ends.append(size)
            value = np.ones(size, bool) if node == ("all",) else self.numbers(node).ravel(order="F")
            self.ends.pop()
            if value.dtype == bool:
                indices.append(np.flatnonzero(value))
            elif np.all((value >= 1) & (value <= vocabulary.MOST_ENTRIES) & (value % 1 == 0)):
                indices.append(value.astype(int) - 1)
            else:
                raise NotUnderstood("an index is not a whole number above 0")
        check_size(*map(len, indices))
        return indices

    def numbers(self, node: Node) -> np.ndarray:
        value = self.value(node)
        if not isinstance(value, np.ndarray):
            raise NotUnderstood("text stands where numbers are needed")
        return value

    def value(self, node: Node) -> Any:
        match node:
            case ("number", token):
                return _array(float(token.text.lower().replace("d", "e")))
            case ("text", token):
                return token.text[1:-1]
            case ("table", token):
                return self.stacked((line, _array(row)) for line, row in table_rows(token))
            case ("matrix", rows) if any(row[0][0] != "text" for _, row in rows) or not rows:
                return self.stacked([(line, self.joined(row)) for line, row in rows])
            case ("cell" | "matrix", rows):
                return [self.value(element) for _, row in rows for element in row]
            case ("name", name):
                return self.named(name)
            case ("index", name, arguments):
                return self.part_or_result(name, arguments)
            case ("unary", symbol, operand):
                return self.unary(symbol, operand)
            case ("binary", symbol, left, right):
                return vocabulary.combine(symbol, self.numbers(left), self.numbers(right))
            case ("range", *parts):
                return _range(*(self.numbers(part).item() for part in parts))
        raise NotUnderstood("':' stands outside the indices of a table")

    def named(self, name: str) -> Any:
        if name == "end" and self.ends:
            return _array(self.ends[-1])
        if name in self.values:
            return self.values[name]
        if name in CONSTANTS:
            return _array(CONSTANTS[name])
        raise NotUnderstood(f"'{name[:40]}' is neither a variable nor a function that is followed")

    def part_or_result(self, name: str, arguments: list[Node]) -> np.ndarray:
        if name in FUNCTIONS and name not in self.values:
            return _array(FUNCTIONS[name](*map(self.numbers, arguments)))
        table = self.numbers(("name", name))
        indices = self.indices(table, arguments)
        if len(indices) == 2:
            return table[np.ix_(*indices)]
        part = table.ravel(order="F")[indices[0]]
        if arguments == [("all",)]:
            return part[:, None]
        if table.size > 1 and 1 in table.shape:
            return part[None, :] if len(table) == 1 else part[:, None]
        if part.size > 1:
            raise NotUnderstood("one index into a table of rows and columns is not followed")
        return _array(part)

    def unary(self, symbol: str, operand: Node) -> Any:
        if symbol == "'":
            value = self.value(operand)
            return value.T if isinstance(value, np.ndarray) else value
        value = self.numbers(operand).astype(float)
        return {"+": value, "-": -value}.get(symbol, value == 0)

    def joined(self, row: list[Node]) -> np.ndarray:
        parts = [part for part in map(self.numbers, row) if part.size]
        check_size(sum(part.size for part in parts))
        return np.hstack(parts) if parts else np.empty((0, 0))

    def stacked(self, rows: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
        filled = [(line, row) for line, row in rows if row.size]
        check_size(sum(row.size for _, row in filled))
        for line, row in filled:
            if row.shape[1] != (width := filled[0][1].shape[1]):
                reason = f"this row has {row.shape[1]} columns, but line {filled[0][0]} has {width}"
                raise NotUnderstood(reason, line)
        self.row_lines = [line for line, row in filled for _ in row]
        return np.vstack([row for _, row in filled]) if filled else np.empty((0, 0))


def _array(value: Any) -> np.ndarray:
    array = np.atleast_2d(value)
    return array if array.dtype == bool else array.astype(float)


def _range(first: float, *rest: float) -> np.ndarray:
    step, last = rest if len(rest) == 2 else (1.0, *rest)
    count = np.floor((last - first) / step + 1e-10) + 1 if step else 0
    check_size(count)
    return _array(first + step * np.arange(max(count, 0)))


def _without(table: np.ndarray, indices: list[np.ndarray]) -> np.ndarray:
    """``table(rows, :) = []`` or ``table(:, columns) = []``"""
    rows, columns = indices
    if np.array_equal(columns, np.arange(table.shape[1])):
        return np.delete(table, rows, axis=0)
    if np.array_equal(rows, np.arange(len(table))):
        return np.delete(table, columns, axis=1)
    raise NotUnderstood("only whole rows or columns can be deleted")


def _with_block(table: np.ndarray, indices: list[np.ndarray], value: np.ndarray) -> np.ndarray:
    """``table(rows, columns) = value``, which makes the table grow where it has to."""
    shape = np.maximum(table.shape, [index.max(initial=-1) + 1 for index in indices])
    check_size(*shape)
    grown = np.zeros(shape)
    grown[: len(table), : table.shape[1]] = table
    block = tuple(map(len, indices))
    if value.size != 1 and value.shape != block and not (1 in block and 1 in value.shape):
        raise ValueError("the value has another shape than its place")
    grown[np.ix_(*indices)] = value.item() if value.size == 1 else value.reshape(block)
    return grown
