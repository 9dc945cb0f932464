"""The values with which an FMU's variables start."""

import numpy as np

from cosim._fmu.ports import Layout
from fmu_models.reading.settings import Presets
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.study.fmu_values import Draw


def fixed_start_values(layout: Layout, presets: Presets, key: str) -> Array:
    """The FMU's own, then the study's."""
    row = layout.start_values()
    for _, elements, value in presets.numbers:
        if isinstance(value, Draw):
            raise InputError(f"{key}: only a plant's can be drawn. Give fixed values.")
        row[layout.columns(elements)] = value
    return row


def refuse_unknown(layout: Layout, row: Array, key: str) -> None:
    """An array is set as a whole, and a change needs a value to start from."""
    names = [variable.name for variable in layout.variables for _ in range(variable.size)]
    for column in np.flatnonzero(np.isnan(row))[:1]:
        raise InputError(
            f"{key}: the FMU states no start value for '{names[column]}', or none for each of its "
            "entries. Give it here, as a whole."
        )
