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

    episodes: Annotated[Count, Field(le=MAX_STEPS)] | None = None
    """How many gradient steps each of the two stages takes. Left out, each stops once converged."""
    batch: Annotated[Count, Field(le=MAX_SCENARIOS)] = 300
    """Scenarios in each episode."""
    learning_rate: Positive = 0.05
    """Adam's largest step size for the networks; the linear stage takes twice this."""
    margin: Annotated[NonNegative, Field(lt=1)] = 0.1
    """The fraction by which training aims to stay inside each threshold and requirement."""
    delay: Annotated[Whole, Field(le=100)] = 1
    """By how many samples more than in `[conditions]` measurements may be late, with the loop still
    coming to rest."""
    stability_margin: Annotated[Positive, Field(ge=1)] = 1.15
    """The factor on the gains with which the loop, with that delay, must still come to rest."""
    gain_margin: Annotated[Positive, Field(ge=1)] = 1.6
    """Slopes of p stay this factor below the gain at which a node with that delay oscillates."""
    settling_batch: Whole = 32
    """Scenarios of each episode, at most `batch`, that run long, for the thresholds, the
    requirements and the stability margin. 0 trains on J alone."""
    settling_time: Positive | None = None
    """When the loop should be at rest, in s. Left out, at the end of `validation.duration`."""
    settling_error: Positive | None = None
    """A final error to aim for that is below `validation.max_final_error`, in the outputs' unit."""
    safe_gap: NonNegative = 1.0
    """The least gap that a platoon is trained to keep, in m, if `validation.min_gap` is lower."""
