"""`[controller]`: the structure of the control law."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from neuralpi.study.fields import (
    Count,
    Links,
    PerNode,
    Positive,
    PositivePerNode,
    Section,
)


class Controller(Section):
    """The controller: w = p(e) + r(s), with e the set point minus the output."""

    kind: Literal["neural", "linear", "dense", "none"] = "neural"
    """What p and r are: monotone networks, gains, dense networks with no guarantee, or zero."""
    sample_time: Positive
    """Time between samples, in s."""
    setpoint: PerNode
    """The value that every output should reach, or one for each, in the outputs' unit."""
    limit: PositivePerNode | None = None
    """The largest size of each node's action w, in the actions' unit. Left out, there is none."""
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
