"""`[conditions]`: what the field is like, in training and in validation."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from neuralpi.study.fields import (
    Count,
    Fraction,
    NonNegative,
    NonNegativePerNode,
    Positive,
    Section,
    Whole,
)
from neuralpi.study.stress import Stress

_Samples = Annotated[Whole, Field(le=100)]


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


class Conditions(Section):
    """The controller is trained for these and judged under them. Each is off at zero."""

    model: Literal["nominal", "detailed"] = "nominal"
    """A grid's or a platoon's equations: the ideal ones, or those with `[validation.detail]`."""
    delay: Annotated[
        tuple[_Samples, _Samples],
        BeforeValidator(_as_range, json_schema_input_type=int | tuple[int, int]),
    ] = (0, 0)
    """How late every measurement is, in samples; or the least and the most, to draw from."""
    noise: NonNegativePerNode = 0.0
    """Standard deviation of the noise on each measured output, in the outputs' unit."""
    bias: NonNegativePerNode = 0.0
    """Each measured output is off by up to this much, at random, in the outputs' unit."""
    parameter_spread: Annotated[NonNegative, Field(lt=1)] = 0.0
    """Each physical parameter of the plant is off by up to this fraction, at random."""
    message_loss: Fraction = 0.0
    """The chance that a message between controllers is lost. The last one received stands in."""
    message_period: Annotated[Count, Field(le=100_000)] = 1
    """How many samples pass between two messages on a link."""
    message_delay: _Samples = 0
    """How late every message is, in samples."""
    line_outages: Whole = 0
    """How many lines of a grid, chosen at random, trip at `fault_time`."""
    lost_links: Whole = 0
    """How many links between controllers, chosen at random, fail for good at `fault_time`."""
    failed_actuators: Whole = 0
    """How many actuators, chosen at random, give zero from `fault_time` on."""
    fault_time: Positive = 1.0
    """When lines trip and links and actuators fail, in s."""

    @field_validator("delay")
    @classmethod
    def _ordered(cls, bounds: tuple[int, int]) -> tuple[int, int]:
        if bounds[0] > bounds[1]:
            raise ValueError(f"{list(bounds)} is out of order. Give the smaller value first.")
        return bounds

    @property
    def disturbs_messages(self) -> bool:
        return bool(self.message_loss or self.message_period > 1 or self.message_delay)

    def with_channels_under(self, stress: Stress) -> "Conditions":
        """A stress on measurements or messages comes on top, from an independent source."""
        noise, loss = self.noise, self.message_loss
        return self.model_copy(
            update={
                "noise": [math.hypot(one, stress.noise) for one in noise]
                if isinstance(noise, list)
                else math.hypot(noise, stress.noise),
                "delay": (self.delay[0] + stress.delay, self.delay[1] + stress.delay),
                "message_loss": loss + stress.message_loss - loss * stress.message_loss,
            }
        )
