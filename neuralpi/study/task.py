"""`[cost]` and `[scenarios]`: what the controller meets, and what counts as doing well."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from neuralpi.study.fields import (
    MAX_STEPS,
    Count,
    NonNegative,
    NonNegativePerNode,
    Number,
    PositivePerNode,
    Section,
)


class Cost(Section):
    """J sums over nodes: peak max|e| + deviation sum|e| + sum(weight w^power)."""

    objective: Literal["tracking", "agreement"] = "tracking"
    """With "agreement", J is the paper's loss for edge feedback: late spread and short gaps."""
    steps: Annotated[Count, Field(le=MAX_STEPS)] = 400
    """How many samples the transient cost J covers."""
    peak: NonNegative = 0.0
    """Weight of each output's largest deviation, per unit of output."""
    deviation: NonNegative = 1.0
    """Weight of each output's deviation at each sample, per unit of output."""
    power: Annotated[Count, Field(ge=2, le=16)] = 2
    """The even power to which an action is raised."""
    weight: PositivePerNode = 1.0
    """What each node's action costs, in the transient and in steady state."""

    @field_validator("power")
    @classmethod
    def _even(cls, power: int) -> int:
        if power % 2:
            raise ValueError(f"{power} is odd, so the cost has no least value. Give an even power.")
        return power


class Scenarios(Section):
    """How scenarios are drawn, for training and, from another stream, for validation."""

    load_step: NonNegativePerNode = 0.0
    """A load step is uniform between minus and plus this, in the actions' unit."""
    load_nodes: tuple[Count, Count] = (1, 3)
    """The least and the greatest number of nodes whose load steps."""
    load_time: NonNegative = 0.5
    """When the load steps, in s."""
    initial_output: tuple[Number, Number] | None = None
    """Outputs start uniform in this range, in their unit. Left out, the plant starts at rest."""
    warm_up: NonNegative = 0.0
    """How long the plant runs before time 0, under `controller.initial_action`, in s."""

    @field_validator("load_nodes", "initial_output")
    @classmethod
    def _ordered(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and bounds[0] > bounds[1]:
            raise ValueError(f"{list(bounds)} is out of order. Give the smaller value first.")
        return bounds
