"""The AC network as arrays, in the order of the case's buses."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from neuralpi.grids.case import Case


class AcNetwork:
    """`matrix` is the bus admittance matrix of the branches alone, without loads or shunts."""

    def __init__(self, case: Case) -> None:
        self.numbers = list(case.buses)
        self.index = {number: index for index, number in enumerate(self.numbers)}
        self.matrix = self._admittances(case)
        self.power = self.at_buses((load.bus, load.power) for load in case.loads)
        self.current = self.at_buses((load.bus, load.current) for load in case.loads)
        self.impedance = self.at_buses((load.bus, load.impedance) for load in case.loads)
        self.generation = self.at_buses((unit.bus, unit.power) for unit in case.units)

    def at_buses(self, values: Iterable[tuple[int, complex]]) -> np.ndarray:
        """The sum at each bus of values given with their bus numbers."""
        sums = np.zeros(len(self.numbers), complex)
        for number, value in values:
            sums[self.index[number]] += value
        return sums

    def _admittances(self, case: Case) -> csr_array:
        rows, columns, values = [], [], []
        for branch in case.branches:
            start, end = self.index[branch.start], self.index[branch.end]
            series, ratio = 1 / branch.impedance, complex(branch.ratio)
            own = series + branch.charging / 2
            rows += [start, start, end, end]
            columns += [start, end, start, end]
            values += [
                own / abs(ratio) ** 2 + branch.start_shunt,
                -series / ratio.conjugate(),
                -series / ratio,
                own + branch.end_shunt,
            ]
        size = len(self.numbers)
        return csr_array((values, (rows, columns)), shape=(size, size), dtype=complex)

    def sent(self, voltage: np.ndarray) -> np.ndarray:
        """The power that each bus sends into the branches."""
        return voltage * np.conj(self.matrix @ voltage)

    def drawn(self, voltage: np.ndarray) -> np.ndarray:
        """The power that the loads and shunts of each bus draw."""
        return self.power + self.current * abs(voltage) + self.impedance * abs(voltage) ** 2

    def mismatch(self, voltage: np.ndarray) -> np.ndarray:
        """The power that each bus needs beyond its scheduled generation."""
        return self.sent(voltage) + self.drawn(voltage) - self.generation
