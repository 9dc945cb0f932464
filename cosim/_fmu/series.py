"""A time series from a user's CSV file."""

import bisect
from dataclasses import dataclass

from neuralpi.common.errors import InputError
from neuralpi.common.tables import read_table
from neuralpi.study.fmu_disturbances import SeriesDisturbance

_FAULTS_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Series:
    """The first value holds before the first time, and the last after the last."""

    times: list[float]
    values: list[float]
    is_linear: bool

    def at(self, time: float) -> float:
        """At a time that is given twice, the later row counts."""
        # A spreadsheet that adds up its times writes 0.30000000000000004 for 0.3.
        after = bisect.bisect_right(self.times, time * (1 + 1e-12))
        if after in (0, len(self.times)) or not self.is_linear:
            return self.values[max(after - 1, 0)]
        start, end = self.times[after - 1 : after + 1]
        first, second = self.values[after - 1 : after + 1]
        return first + (second - first) * max(time - start, 0.0) / (end - start)


def read_series(config: SeriesDisturbance) -> Series:
    column = config.column or config.variable
    table = read_table(config.file, [config.time_column, column])
    times, values = table.numbers(config.time_column), table.numbers(column)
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
    values = [config.scale * value + config.offset for value in values]
    return Series(times, values, config.interpolation == "linear")
