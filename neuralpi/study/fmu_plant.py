"""Someone else's FMU: `[plant]` or `[validation.plant]`, and `[validation.controller]`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from neuralpi.study.fields import Count, File, Number, Positive, Section
from neuralpi.study.fmu_disturbances import Disturbance
from neuralpi.study.fmu_values import Name, Settings

MAX_UNPACKED_MB = 2048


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


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _mapped(value: Any) -> Any:
    value = _listed(value)
    if not isinstance(value, list | tuple):
        return value
    return [{"name": entry} if isinstance(entry, str) else entry for entry in value]


Names = Annotated[list[Name], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
MappedList = Annotated[
    list[Mapped],
    BeforeValidator(_mapped, json_schema_input_type=str | Mapped | list[str | Mapped]),
]


class FmuOptions(Section):
    """How an FMU is set up and run, whether plant or controller."""

    parameters: Settings = Field(default_factory=dict)
    """Parameters and start values by name or pattern: a value, a list, or a draw."""
    interface: Literal["auto", "co-simulation", "model-exchange"] = "auto"
    """How the FMU is run. "auto" is co-simulation where the FMU has it."""
    step: Positive | None = None
    """The FMU's communication step, in s. Left out, it follows from the FMU and the sample time."""
    start_time: Number = 0.0
    """The FMU's own time when a scenario begins, in s. The study's other times count from there."""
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
    """The parameters that a `parameter_spread` varies, as a condition or as a stress."""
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
    """When actions are read: after the FMU's step, or as they are at its start."""


class FmuController(FmuOptions, _ControllerSignals):
    """The names in a controller FMU that neuralpi did not export."""
