"""Scalar formulas as data, and their evaluation with few, wide operations.

A model's compiler gives one operation for each number. Run so, the trace would be as long as the
model. Here every linear part becomes a sparse matrix, and like operations at one depth become one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import BINARY, UNARY, Ops, Signal, Signals

Operand = int | float
"""An int is the number of an earlier formula, and a float is itself."""
Formula = Sequence
"""["input", name, entry], or an operation and its operands: one of + - * /, `UNARY`, `BINARY` and
"where_positive"."""

_Entry = tuple[object, int]
"""An input's name or a layer's key, and a position in it."""
_Sum = dict[_Entry | None, float]
"""Factors of entries; None stands for the number 1."""


@dataclass(frozen=True, eq=False)
class _Affine:
    matrices: dict[object, csr_array]
    offset: Array

    def __call__(self, ops: Ops, values: Mapping) -> Signal:
        terms = [ops.linear(matrix, values[key]) for key, matrix in self.matrices.items()]
        terms += [self.offset] if self.offset.any() or not terms else []
        return sum(terms[1:], terms[0])


class Formulas:
    """Called with the inputs, it gives the `results`, each a list of operands, as signals."""

    def __init__(
        self,
        formulas: Sequence[Formula],
        widths: Mapping[str, int],
        results: Mapping[str, Sequence[Operand]],
        moving: frozenset[str] = frozenset(),
    ) -> None:
        """What reads none of the `moving` inputs gets layers of its own, to be worked out once."""
        self._widths: dict[object, int] = dict(widths.items())
        self._depths: dict[object, int] = dict.fromkeys(widths, 0)
        self._moving: set[object] = set(moving)
        self._rows: dict[tuple, list[list[_Sum]]] = defaultdict(list)
        sums: dict[int, _Sum] = {}

        def sum_of(operand: Operand) -> _Sum:
            return sums[operand] if isinstance(operand, int) else {None: operand}

        for number in _needed(formulas, [x for listed in results.values() for x in listed]):
            operation, *operands = formulas[number]
            if operation == "input":
                sums[number] = {(operands[0], operands[1]): 1.0}
            else:
                sums[number] = self._combined(operation, [sum_of(x) for x in operands])
        self._layers = {
            key: [self._affine(column) for column in zip(*self._rows[key], strict=True)]
            for key in sorted(self._rows)
        }
        self._results = {
            name: self._affine([sum_of(x) for x in listed]) for name, listed in results.items()
        }

    @property
    def size(self) -> int:
        """About how many multiplications an evaluation takes."""
        affines = [*self._results.values(), *(x for each in self._layers.values() for x in each)]
        products = sum(matrix.nnz for affine in affines for matrix in affine.matrices.values())
        return products + sum(
            len(rows) * (1 if key[1] == "*" else 8) for key, rows in self._rows.items()
        )

    def __call__(self, ops: Ops, inputs: Signals) -> Signals:
        values: dict = dict(inputs)
        for key, operands in self._layers.items():
            values[key] = _apply(ops, key[1], [operand(ops, values) for operand in operands])
        return {name: result(ops, values) for name, result in self._results.items()}

    def _combined(self, operation: str, operands: list[_Sum]) -> _Sum:
        first, last = operands[0], operands[-1]
        if operation in ("+", "-"):
            total, sign = dict(first), 1.0 if operation == "+" else -1.0
            for entry, factor in last.items():
                total[entry] = total.get(entry, 0.0) + sign * factor
            return total
        if operation == "*" and first.keys() == {None}:
            first, last = last, first
        if operation in ("*", "/") and last.keys() == {None} and (last[None] or operation == "*"):
            factor = last[None] if operation == "*" else 1 / last[None]
            return {entry: factor * own for entry, own in first.items()}
        sources = {entry[0] for operand in operands for entry in operand if entry}
        depth = 1 + max((self._depths[source] for source in sources), default=0)
        key = depth, operation, not self._moving.isdisjoint(sources)
        self._rows[key].append(operands)
        self._depths[key], self._widths[key] = depth, len(self._rows[key])
        if key[2]:
            self._moving.add(key)
        return {(key, len(self._rows[key]) - 1): 1.0}

    def _affine(self, rows: Sequence[_Sum]) -> _Affine:
        entries: dict[object, list[tuple[int, int, float]]] = defaultdict(list)
        for row, terms in enumerate(rows):
            for entry, factor in terms.items():
                if entry and factor:
                    entries[entry[0]].append((row, entry[1], factor))
        matrices = {}
        for source, listed in entries.items():
            row_numbers, columns, factors = zip(*listed, strict=True)
            shape = len(rows), self._widths[source]
            matrices[source] = csr_array((factors, (row_numbers, columns)), shape=shape)
        return _Affine(matrices, np.array([terms.get(None, 0.0) for terms in rows]))


def inputs_read(formulas: Sequence[Formula], results: Sequence[Operand]) -> set[str]:
    return {formulas[k][1] for k in _needed(formulas, results) if formulas[k][0] == "input"}


def _needed(formulas: Sequence[Formula], results: Sequence[Operand]) -> list[int]:
    needed = {x for x in results if isinstance(x, int)}
    for number in reversed(range(len(formulas))):
        if number in needed and formulas[number][0] != "input":
            needed.update(x for x in formulas[number][1:] if isinstance(x, int))
    return sorted(needed)


def _apply(ops: Ops, operation: str, operands: list[Signal]) -> Signal:
    if operation in UNARY:
        return ops.unary(operation, *operands)
    if operation in BINARY:
        return ops.binary(operation, *operands)
    if operation == "where_positive":
        return ops.where_positive(*operands)
    first, last = operands
    return first * last if operation == "*" else first / last
