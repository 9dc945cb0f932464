"""What acts on an FMU plant as a scenario runs: `[[plant.disturbances]]`."""

from typing import Literal

from neuralpi.study.fields import File, NonNegative, Number, Positive, Section
from neuralpi.study.fmu_values import Amount, Draw, Instant, Name


class StepDisturbance(Section):
    """A step, added to a variable."""

    kind: Literal["step"]
    """The disturbance is a step."""
    variable: Name
    """The input or tunable parameter that it acts on, or a pattern for several."""
    size: Amount
    """What is added, in the variable's unit. A draw is made for each variable."""
    time: Instant = 0.0
    """When it begins, in s."""
    duration: Positive | None = None
    """How long it lasts, in s. Left out, it stays."""


class RampDisturbance(Section):
    """A ramp that then stays at its height, added to a variable."""

    kind: Literal["ramp"]
    """The disturbance is a ramp."""
    variable: Name
    """The input or tunable parameter that it acts on, or a pattern for several."""
    size: Amount
    """The height, in the variable's unit. A draw is made for each variable."""
    time: Instant = 0.0
    """When it begins to rise, in s."""
    duration: Positive
    """How long it rises, in s."""


class RandomDisturbance(Section):
    """A value that is drawn again and again, added to a variable."""

    kind: Literal["random"]
    """The disturbance is random."""
    variable: Name
    """The input or tunable parameter that it acts on, or a pattern for several."""
    size: Draw
    """The distribution of each value, in the variable's unit."""
    interval: Positive | None = None
    """How long each value is held, in s. Left out, one sample."""
    time: NonNegative = 0.0
    """When it begins, in s."""
    duration: Positive | None = None
    """How long it lasts, in s. Left out, it goes on."""


class SeriesDisturbance(Section):
    """A time series from a CSV file, in place of a variable's start value."""

    kind: Literal["series"]
    """The disturbance is a time series."""
    variable: Name
    """The input or tunable parameter that it acts on, or a pattern for several."""
    file: File
    """The CSV file."""
    column: Name | None = None
    """The heading of the values. Left out, it is the variable's name."""
    time_column: Name = "time"
    """The heading of the times, which are in s. A time that is given twice makes a jump."""
    interpolation: Literal["linear", "hold"] = "linear"
    """What the value is between two rows."""
    scale: Number = 1.0
    """The factor on each value, in the variable's unit per unit of the file's."""
    offset: Number = 0.0
    """What is added after scaling, in the variable's unit."""


Disturbance = StepDisturbance | RampDisturbance | RandomDisturbance | SeriesDisturbance
