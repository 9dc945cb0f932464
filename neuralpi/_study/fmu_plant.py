"""Someone else's FMU: `[plant]` or `[validation.plant]`, and `[validation.controller]`."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from neuralpi._study.fields import Count, File, NonNegative, Number, Positive, Section

MAX_UNPACKED_MB = 2048

Name = Annotated[str, Field(min_length=1)]


class Mapped(Section):
    """A signal, converted in the direction in which it flows: scale × value + offset."""

    name: Name
    """A variable, an array, or a pattern in which * is any text and ? one character."""
    scale: Number = 1.0
    """The factor on the value, in the receiver's unit per unit of the sender's."""
    offset: Number = 0.0
    """What is added after scaling, in the receiver's unit."""

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if not scale:
            raise ValueError("0 would erase the signal. Give the factor between the two units.")
        return scale


class Draw(Section):
    """A number that each scenario draws anew. Give one of the two keys."""

    uniform: tuple[Number, Number] | None = None
    """The least and the greatest value."""
    normal: tuple[Number, NonNegative] | None = None
    """The mean and the standard deviation."""

    @model_validator(mode="after")
    def _one_distribution(self) -> Self:
        if (self.uniform is None) == (self.normal is None):
            raise ValueError(
                "needs one distribution. Write {uniform = [low, high]} or {normal = [mean, sd]}."
            )
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise ValueError(f"{list(self.uniform)} is out of order. Give the smaller value first.")
        if self.uniform and not math.isfinite(self.uniform[1] - self.uniform[0]):
            raise ValueError(f"{list(self.uniform)} is too wide to draw from. Narrow it.")
        return self


def _amount(value: Any) -> float | Draw:
    if isinstance(value, Mapping | Draw):
        return Draw.model_validate(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(
            f"{value!r} is not a finite number. Write it like 1.5, or {{uniform = [1, 2]}}."
        )
    return float(value)


def _instant(value: Any) -> float | Draw:
    time = _amount(value)
    earliest = (time.uniform or time.normal or (0,))[0] if isinstance(time, Draw) else time
    if earliest < 0:
        raise ValueError(f"{earliest:g} s is before the start. Give a time of zero or more.")
    return time


def _entries(value: Any) -> Iterator[Any]:
    for entry in value:
        yield from _entries(entry) if isinstance(entry, list | tuple) else [entry]


def _setting(value: Any) -> Any:
    if isinstance(value, list | tuple):
        entries = [_setting(entry) for entry in _entries(value)]
        if not entries or any(isinstance(entry, Draw) for entry in entries):
            raise ValueError("is not a list of values. Write it like [1.0, 2.0].")
        return entries
    return value if isinstance(value, bool | int | str) else _amount(value)


def _dotted(table: Any, prefix: str = "") -> Any:
    """TOML reads `gen.H = 5` as a table in a table; an FMU calls that variable "gen.H"."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        is_draw = isinstance(value, Mapping) and any(
            isinstance(value.get(key), list | tuple) for key in Draw.model_fields
        )
        if isinstance(value, Mapping) and not is_draw:
            flat |= _dotted(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _mapped(value: Any) -> Any:
    value = _listed(value)
    if not isinstance(value, list | tuple):
        return value
    return [{"name": entry} if isinstance(entry, str) else entry for entry in value]


Setting = bool | int | float | str | Draw | list[bool | int | float | str]
_AsIs = PlainSerializer(lambda value: value)
Amount = Annotated[
    float | Draw, PlainValidator(_amount, json_schema_input_type=float | Draw), _AsIs
]
Instant = Annotated[
    float | Draw, PlainValidator(_instant, json_schema_input_type=float | Draw), _AsIs
]
Settings = Annotated[
    dict[str, Annotated[Setting, PlainValidator(_setting, json_schema_input_type=Setting), _AsIs]],
    BeforeValidator(_dotted, json_schema_input_type=dict[str, Setting | dict[str, Any]]),
]
Names = Annotated[list[Name], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
MappedList = Annotated[
    list[Mapped],
    BeforeValidator(_mapped, json_schema_input_type=str | Mapped | list[str | Mapped]),
]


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


class FmuOptions(Section):
    """How an FMU is set up and run, whether plant or controller."""

    parameters: Settings = Field(default_factory=dict)
    """Parameters and start values by name or pattern: a value, a list, or a draw."""
    interface: Literal["auto", "co-simulation", "model-exchange"] = "auto"
    """How the FMU is run. "auto" is co-simulation where the FMU has it."""
    step: Positive | None = None
    """The FMU's communication step, in s. Left out, it follows from the FMU and the sample time."""
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """The solver's relative tolerance. Left out, the FMU's own, or 1e-6 in model exchange."""
    max_instances: Annotated[Count, Field(le=4096)] | None = None
    """How many instances share a process. At 1, each scenario also loads the binary afresh."""
    max_unpacked_mb: Positive = MAX_UNPACKED_MB
    """The FMU is refused if it unpacks to more than this, in MB."""
    debug_logging: bool = False
    """Whether the FMU is asked for its debug messages, which go to the log."""


class _FmuSignals(Section):
    kind: Literal["fmu"]
    """The plant is an FMU."""
    file: File
    """The FMU."""
    outputs: MappedList | None = None
    """The variables that the controller measures, one for each node. Left out, y[i]."""
    inputs: MappedList | None = None
    """The variables that the controller sets, one for each node. Left out, u[i]."""
    gaps: MappedList | None = None
    """The variables that hold the gaps, one for each edge. Left out, a platoon's eta[l]."""
    loads: MappedList | None = None
    """The variables to which `scenarios.load_step` is added. Left out, d[i]; [] for no steps."""
    initial_outputs: MappedList | None = None
    """The variables that take `scenarios.initial_output`. Left out, y_start[i]; [] for none."""
    spread: Names | None = None
    """The parameters that `validation.stress.parameter_spread` varies."""
    lines: Names | None = None
    """The variables that a line outage sets to zero, in the order of the lines. Left out, b[l]."""
    disturbances: list[Annotated[Disturbance, Field(discriminator="kind")]] = Field(
        default_factory=list
    )
    """Steps, ramps, random values and time series that act on the plant."""


# Pydantic lists the keys of the last base first, and a study should begin with `kind`.
class FmuPlant(FmuOptions, _FmuSignals):
    """Any FMI 2 or 3 FMU."""


class _ControllerSignals(Section):
    measurements: MappedList | None = None
    """The controller's inputs for the plant's outputs, one for each node. Left out, y[i]."""
    actions: MappedList | None = None
    """The controller's outputs that drive the plant, one for each node. Left out, u[i]."""
    setpoint: MappedList | None = None
    """The variables that take the set point. Left out, y_ref; [] if it has its own."""
    gaps: MappedList | None = None
    """The controller's inputs for the gaps, one for each edge. Left out, eta[l] if it has them."""
    efforts: MappedList | None = None
    """The outputs that the cost and limits apply to. Left out, w[i], or else the actions."""
    read: Literal["after_step", "before_step"] = "after_step"
    """When actions are read: after the FMU's step, or as soon as its inputs are set."""


class FmuController(FmuOptions, _ControllerSignals):
    """The names in a controller FMU that neuralpi did not export."""
