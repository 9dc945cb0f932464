"""A trajectory from a user's CSV file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.tables import read_table
from neuralpi.study.events import Event
from neuralpi.study.fmu_disturbances import SeriesDisturbance

_FAULTS_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Series:
    """The first value holds before the first time, and the last after the last."""

    file: str
    times: Array
    values: Array
    """[times, columns]"""
    is_linear: bool

    @property
    def first_change(self) -> float:
        """The time up to which it keeps its first value."""
        differing = np.flatnonzero((self.values != self.values[0]).any(axis=1))
        return float(self.times[differing[0] - self.is_linear]) if len(differing) else 0.0

    @property
    def last_change(self) -> float:
        """The time from which it keeps its last value."""
        differing = np.flatnonzero((self.values != self.values[-1]).any(axis=1))
        return float(self.times[differing[-1] + 1]) if len(differing) else 0.0

    @property
    def jumps(self) -> Array:
        """The times at which it takes another value at once."""
        is_sudden = (np.diff(self.times) == 0) | (not self.is_linear)
        return self.times[1:][is_sudden & np.diff(self.values, axis=0).any(axis=1)]

    def at(self, time: Array) -> Array:
        """From [..., 1] to [..., columns]. At a time that is given twice, the later row counts."""
        time = np.asarray(time, dtype=np.float64)[..., 0]
        # A spreadsheet that adds up its times writes 0.30000000000000004 for 0.3.
        after = np.searchsorted(self.times, time * (1 + 1e-12), side="right")
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(self.times) - 1)
        first = self.values[before]
        if not self.is_linear:
            return first
        span = np.where(after > before, self.times[after] - self.times[before], 1.0)
        since = np.maximum(time - self.times[before], 0.0)
        return first + (self.values[after] - first) * since[..., None] / span[..., None]


def read_series(
    config: Event | SeriesDisturbance, columns: Sequence[str], start: float = 0.0
) -> Series:
    assert config.file
    table = read_table(config.file, list(dict.fromkeys([config.time_column, *columns])))
    times = table.numbers(config.time_column)
    values = np.array([table.numbers(column) for column in columns]).T
    faults = [
        f"{table.path}:{line}: the time {time:.12g} is before {earlier:.12g} in the row above. "
        "Sort the rows by time."
        for line, earlier, time in zip(table.lines[1:], times, times[1:], strict=False)
        if time < earlier
    ]
    if len(faults) > _FAULTS_SHOWN:
        faults[_FAULTS_SHOWN:] = [f"... and {len(faults) - _FAULTS_SHOWN} more rows out of order."]
    if faults:
        raise InputError("\n".join(faults))
    values, is_linear = config.scale * values + config.offset, config.interpolation == "linear"
    return Series(config.file.name, np.array(times) + start, values, is_linear)
