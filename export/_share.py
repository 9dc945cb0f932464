"""The part of a trace that computes some entries of its results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from export._structure import MIXING
from neuralpi.systems.functions import Curve
from neuralpi.tracing.ops import Signal
from neuralpi.tracing.symbols import SYMBOLS, Symbol, input_symbol
from neuralpi.tracing.trace import apply


class NotLocalError(Exception):
    """A result needs an entry of an input that is not at hand."""


class Share:
    """`entries` lists, for each input, those of its entries that are at hand, in their order."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = entries
        self._known: dict[tuple[Symbol, bytes], Signal] = {}
        self.rows_of: dict[int, Any] = {}
        """The rows that were taken of each constant array, by the `id` of the whole."""

    def of(self, node: Symbol, entries: Any) -> Signal:
        entries = np.asarray(entries, dtype=np.int64)
        key = node, entries.tobytes()
        if key not in self._known:
            self._known[key] = self._cut(node, entries)
        return self._known[key]

    def _cut(self, node: Symbol, entries: Any) -> Signal:
        if node.op == "input":
            places = {entry: place for place, entry in enumerate(self._entries[node.data])}
            if not places.keys() >= set(entries):
                raise NotLocalError(node.data)
            at_hand = input_symbol(node.data, len(places))
            return SYMBOLS.take(at_hand, [places[entry] for entry in entries])
        if isinstance(curve := node.data, Curve):
            return Curve(self._rows(curve.knots, entries), self._rows(curve.slopes, entries))
        if node.op == "constant":
            return self._rows(node.data, entries)
        if node.op in MIXING:
            whole = [x if x.op == "constant" else self.of(x, range(x.width)) for x in node.args]
            return SYMBOLS.take(apply(SYMBOLS, node, whole), entries)
        if node.op == "linear":
            rows = node.data[entries]
            needed, columns = np.unique(rows.indices, return_inverse=True)
            if not len(needed):
                return np.zeros(len(entries))
            matrix = csr_array((rows.data, columns, rows.indptr), (len(entries), len(needed)))
            return SYMBOLS.linear(matrix, self.of(node.args[0], needed))
        args = [self.of(x, entries if x.width == node.width else [0]) for x in node.args]
        result = args[0] if node.op == "broadcast" else apply(SYMBOLS, node, args)
        return SYMBOLS.broadcast(result, len(entries))

    def _rows(self, array: Any, entries: Any) -> Any:
        rows = array[entries]
        self.rows_of.setdefault(id(array), rows)
        return rows
