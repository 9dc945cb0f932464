"""Where the generated code finds each value. Constants are data, so the code depends on sizes."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from neuralpi.tracing.symbols import Symbol

_OF_REALS = ("shared", "weights", "row")


class Place(NamedTuple):
    """An offset into one of the arrays of a `Context`."""

    array: str
    offset: int

    @property
    def holds_vectors(self) -> bool:
        return self.array not in _OF_REALS

    @property
    def pointer(self) -> str:
        return f"{self.array} + {self.offset}"

    def entry(self, index: str) -> str:
        return f"{self.array}[{self.offset}{f' + {index}' if index != '0' else ''}]"

    def vector(self, index: str) -> str:
        return self.entry(index) if self.holds_vectors else f"all({self.entry(index)})"


@dataclass
class Memory:
    sizes: dict[str, int] = field(default_factory=dict)
    data: dict[str, list[np.ndarray]] = field(default_factory=lambda: {"shared": [], "index": []})
    tables: list[Symbol] = field(default_factory=list)
    table_sums: list[tuple[int, Place]] = field(default_factory=list)
    """Each place in which the gradient of a table builds up."""
    _known: dict[Hashable, Place] = field(default_factory=dict)

    def size(self, array: str) -> int:
        return self.sizes.get(array, 0)

    def reserve(self, array: str, count: int) -> Place:
        place = Place(array, self.size(array))
        self.sizes[array] = place.offset + count
        return place

    def stored(self, array: str, values: Any, owner: Hashable) -> Place:
        """The place of constants in "shared", or of whole numbers in "index"."""
        if (array, owner) not in self._known:
            self.data[array].append(np.ravel(values))
            self._known[array, owner] = self.reserve(array, np.size(values))
        return self._known[array, owner]

    def table(self, table: Symbol) -> int:
        if table not in self.tables:
            self.tables.append(table)
        return self.tables.index(table)

    def packed(self, array: str, dtype: Any) -> np.ndarray:
        return np.concatenate([*self.data[array], [0]]).astype(dtype)
