"""`[validation.stress]`: what goes wrong in validation that training never saw."""

from typing import Annotated

from pydantic import Field

from neuralpi.study.fields import Fraction, NonNegative, Positive, Section, Whole


class Stress(Section):
    """Each stress is off at zero."""

    parameter_spread: Fraction = 0.0
    """Each physical parameter of the plant is off by up to this fraction, at random."""
    line_outages: Whole = 0
    """How many lines of a grid, chosen at random, trip at `fault_time`."""
    noise: NonNegative = 0.0
    """Standard deviation of the noise on each measured output, in the outputs' unit."""
    delay: Annotated[Whole, Field(le=10_000)] = 0
    """How late every measurement is, in samples."""
    message_loss: Fraction = 0.0
    """The chance that a message between controllers is lost. The last one received stands in."""
    lost_links: Whole = 0
    """How many links between controllers, chosen at random, fail for good at `fault_time`."""
    failed_actuators: Whole = 0
    """How many actuators, chosen at random, give zero from `fault_time` on."""
    fault_time: Positive = 1.0
    """When lines trip and links and actuators fail, in s."""
