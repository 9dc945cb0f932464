"""`[controller]`: the structure of the control law."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag, model_validator

from neuralpi.study.fields import (
    Count,
    Links,
    NonNegativePerNode,
    PerNode,
    Positive,
    PositivePerNode,
    Section,
)


class Limits(Section):
    """The bounds of each node's action w, where the two sides differ."""

    lower: PerNode | None = None
    """The least action, in the actions' unit. Left out, there is none."""
    upper: PerNode | None = None
    """The greatest action, in the actions' unit. Left out, there is none."""


Limit = Annotated[
    Annotated[PositivePerNode, Tag("size")] | Annotated[Limits, Tag("table")],
    Discriminator(lambda value: "table" if isinstance(value, dict | Limits) else "size"),
]


class Controller(Section):
    """The controller: w = p(e) + r(s), with e the set point minus the output."""

    kind: Literal["neural", "linear", "dense", "none"] = "neural"
    """What p and r are: monotone networks, gains, dense networks with no guarantee, or zero."""
    sample_time: Positive
    """Time between samples, in s."""
    setpoint: PerNode
    """The value that every output should reach, or one for each, in the outputs' unit."""
    limit: Limit | None = None
    """The largest size of each node's action w, in the actions' unit, or a table with `lower` and
    `upper`. Left out, there is none."""
    rate_limit: PositivePerNode | None = None
    """The fastest change of each node's action w, in the actions' unit per s."""
    dead_band: NonNegativePerNode = 0.0
    """The controller answers only the part of an error beyond this, in the outputs' unit."""
    integral: bool = True
    """Whether there is the integral term r. Without it the controller is a droop."""
    derivative: bool = False
    """Whether there is the derivative term q(e) − z, where z follows q(e) through a lag."""
    derivative_time: PositivePerNode | None = None
    """The time constant of that lag, in s. Left out, it is learned."""
    measurement_filter: NonNegativePerNode = 0.0
    """The time constant of a low-pass filter on each measured output, in s."""
    setpoint_filter: bool | Positive | None = None
    """Whether a filter on the set point is learned, or the time constant of a fixed one, in s. Left
    out, one is learned where a requirement limits overshoot."""
    sensor_nodes: list[Count] = Field(default_factory=list)
    """The nodes, counted from 1, that measure and pass messages on, but do not act."""
    initial_action: PerNode | None = None
    """The action w with no error at the start, in the actions' unit. Left out, zero."""
    design: Annotated[Count, Field(le=2)] = 1
    """1: nodes act alone. 2, the default with `communication`: they also share effort optimally."""
    communication: Links | None = None
    """Rows of [from, to]: the nodes that exchange messages in design 2."""
    message: Literal["scaled_action", "marginal_cost"] = "scaled_action"
    """What neighbours exchange. Marginal cost is the paper's law, and slow for powers above 2."""
    phi: Literal["linear", "tanh", "cbrt"] = "linear"
    """The odd function applied to the difference of two messages."""
    edge_feedback: Literal["none", "learned", "tanh", "cbrt"] = "none"
    """The function of each gap that a platoon adds to w. A learned one is of the same kind as p."""
    edge_limit: Positive | None = None
    """The largest size of the edge feedback, in the actions' unit. Left out, there is none."""
    units: Annotated[Count, Field(le=1000)] = 20
    """Hidden units on each side of zero in a monotone network, or per layer of a dense one."""
    kp: PerNode | None = None
    """Fixed proportional gain of a linear controller. With `kp` and `ki` nothing is trained."""
    ki: PerNode | None = None
    """Fixed integral gain of a linear controller, per second."""
    kd: NonNegativePerNode | None = None
    """Fixed derivative gain of a linear controller, in s, beside `kp` and `derivative_time`."""
    consensus_gain: Positive = 1.0
    """The gain on each link where it is not trained."""

    @model_validator(mode="before")
    @classmethod
    def _share_effort_where_nodes_communicate(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("communication"):
            return {"design": 2} | keys
        return keys

    @property
    def needs_training(self) -> bool:
        has_fixed_action = self.kind == "none" or self.kp is not None
        return not has_fixed_action or self.edge_feedback == "learned"
