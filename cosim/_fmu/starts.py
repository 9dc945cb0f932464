"""The values with which each scenario starts."""

import numpy as np

from cosim._fmu.ports import Columns, Layout
from fmu_models.reading.settings import Presets
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.fmu_values import Draw


def draw(amount: float | Draw, random: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    if not isinstance(amount, Draw):
        return np.full(shape, amount)
    if amount.uniform:
        return random.uniform(*amount.uniform, shape)
    mean, deviation = amount.normal or (0.0, 0.0)
    return random.normal(mean, deviation, shape)


class StartValues:
    """Each scenario's row of values before anything acts: the FMU's own, then the study's."""

    def __init__(self, layout: Layout, presets: Presets, seed: int, purpose: str) -> None:
        self.nominal = layout.start_values()
        self._seed, self._purpose = seed, purpose
        self._entries: list[tuple[str, Columns, list[float] | Draw]] = [
            (name, layout.columns(elements), value) for name, elements, value in presets.numbers
        ]
        self.drawn = [
            (name, at, value) for name, at, value in self._entries if isinstance(value, Draw)
        ]
        self.varies = bool(self.drawn)

    def of(self, numbers: list[int]) -> Array:
        rows = np.tile(self.nominal, (len(numbers), 1))
        for name, columns, value in self._entries:
            if isinstance(value, Draw):
                streams = (random_stream(self._seed, f"{self._purpose} {name}", n) for n in numbers)
                rows[:, columns] = [draw(value, random, len(columns)) for random in streams]
            else:
                rows[:, columns] = value
        return rows


def refuse_unknown(layout: Layout, row: Array, key: str) -> None:
    """An array is set as a whole, and a change needs a value to start from."""
    names = [variable.name for variable in layout.variables for _ in range(variable.size)]
    for column in np.flatnonzero(np.isnan(row))[:1]:
        raise InputError(
            f"{key}: the FMU states no start value for '{names[column]}', or none for each of its "
            "entries. Give it here, as a whole."
        )
