"""`[validation.stress]`: what goes wrong in validation that training never saw."""

from neuralpi._study.fields import Fraction, NonNegative, Positive, Section, Whole


class Stress(Section):
    """Each stress is off at zero."""

    parameter_spread: Fraction = 0.0
    """Each physical parameter of the plant is off by up to this fraction, at random."""
    line_outages: Whole = 0
    """How many lines of a grid, chosen at random, trip at `fault_time`."""
    noise: NonNegative = 0.0
    """Standard deviation of the noise on each measurement, in the outputs' unit."""
    delay: Whole = 0
    """How late every measurement is, in samples."""
    fault_time: Positive = 1.0
    """When lines trip and links and actuators fail, in s."""
