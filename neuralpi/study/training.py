"""`[training]`: how the weights are found."""

from typing import Annotated

from pydantic import Field

from neuralpi.study.fields import (
    MAX_SCENARIOS,
    MAX_STEPS,
    Count,
    NonNegative,
    Positive,
    Section,
    Whole,
)


class Training(Section):
    """Gradient descent through the closed loop: a linear controller first, then the networks."""

    episodes: Annotated[Count, Field(le=MAX_STEPS)] = 600
    """How many gradient steps each of the two stages takes."""
    batch: Annotated[Count, Field(le=MAX_SCENARIOS)] = 300
    """Scenarios in each episode."""
    learning_rate: Positive = 0.05
    """Adam's largest step size for the networks; the linear stage takes twice this."""
    delay: Annotated[Whole, Field(le=100)] = 1
    """How late measurements may be, in samples, with the loop still coming to rest."""
    gain_margin: Annotated[Positive, Field(ge=1)] = 1.6
    """Slopes of p stay this factor below the gain at which a node with that delay oscillates."""
    settling_batch: Whole = 32
    """Scenarios of each episode, at most `batch`, that run long and late. 0 trains on J alone."""
    settling_time: Positive | None = None
    """When the loop should be at rest, in s. Left out, five times the horizon of `cost.steps`."""
    settling_error: Positive | None = None
    """The error that counts as rest, in the outputs' unit. Left out, 0.5% of a large deviation."""
    safe_gap: NonNegative = 1.0
    """The gap that a platoon is trained to keep, with a margin, in m."""
