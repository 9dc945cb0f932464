"""Buffers between NumPy and an FMU's get and set functions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_models.reading.description import Key, Variable
from fmu_models.reading.names import Element, Selection
from neuralpi.common.arrays import Array

Columns = NDArray[np.intp]
_FMI2_TYPES = {"Real": "float64", "Integer": "intc", "Boolean": "intc"}


class Layout:
    """Gives each value of some variables a column. An array is always there as a whole."""

    def __init__(self, elements: Iterable[Element]) -> None:
        self.variables: list[Variable] = []
        self._first: dict[Key, int] = {}
        self.size = 0
        self.add(elements)

    def add(self, elements: Iterable[Element]) -> None:
        """Those that it lacks get the next columns."""
        for variable in distinct(elements):
            if variable.key not in self._first:
                self.variables.append(variable)
                self._first[variable.key] = self.size
                self.size += variable.size

    def columns(self, elements: Iterable[Element]) -> Columns:
        found = [self._first[one.variable.key] + one.position for one in elements]
        return np.array(found, dtype=np.intp)

    def whole(self, variables: Iterable[Variable]) -> Columns:
        found = [self._first[one.key] + k for one in variables for k in range(one.size)]
        return np.array(found, dtype=np.intp)

    def start_values(self) -> Array:
        return np.array([value for one in self.variables for value in one.start_values()])


def distinct(elements: Iterable[Element]) -> list[Variable]:
    return list({element.variable.key: element.variable for element in elements}.values())


def as_index(columns: Columns) -> Any:
    """A slice where the columns follow each other, which NumPy copies several times as fast."""
    if len(columns) and (np.diff(columns) == 1).all():
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


class Reader:
    """Takes some signals from the lanes' readings, into the receiver's units."""

    def __init__(self, layout: Layout, signals: Selection) -> None:
        self._columns, self._signals = as_index(layout.columns(signals.elements)), signals
        self._converts = bool((signals.scale != 1).any() or signals.offset.any())

    def read(self, readings: Array, out: Array) -> None:
        if len(self._signals):
            values = readings[:, self._columns]
            out[:] = self._signals.convert(values) if self._converts else values


class ValueGroup:
    """Variables of one type, which one call moves. `values` has a row for each lane."""

    def __init__(self, layout: Layout, variables: list[Variable], version: int, lanes: int) -> None:
        self.type = variables[0].type
        self.references = np.array([one.reference for one in variables], dtype=np.uint32)
        columns = layout.whole(variables)
        self.columns = as_index(columns)
        fmi3_type = "bool" if self.type == "Boolean" else self.type.lower()
        dtype = _FMI2_TYPES[self.type] if version == 2 else fmi3_type
        self.values = np.zeros((lanes, len(columns)), dtype=dtype)
        counts = (len(columns),) if version == 3 else ()
        first, stride = self.values.ctypes.data, self.values.strides[0]
        head = (self.references.ctypes.data, len(variables))
        self.arguments = [(*head, first + lane * stride, *counts) for lane in range(lanes)]

    def fill(self, table: Array) -> None:
        values = table[:, self.columns]
        if self.values.dtype == np.float64:
            self.values[:] = values
            return
        with np.errstate(all="ignore"):
            if self.type == "Boolean":
                values = np.rint(values) != 0
            elif self.type != "Float32":
                limits = np.iinfo(self.values.dtype)
                values = np.rint(np.clip(values, limits.min, np.nextafter(float(limits.max), 0)))
            self.values[:] = values


Port = tuple[ValueGroup, ...]


def make_port(layout: Layout, variables: Iterable[Variable], version: int, lanes: int) -> Port:
    by_type: dict[str, list[Variable]] = {}
    for variable in variables:
        by_type.setdefault(variable.type, []).append(variable)
    return tuple(ValueGroup(layout, group, version, lanes) for group in by_type.values())
