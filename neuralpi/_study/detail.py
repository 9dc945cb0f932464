"""`[validation.detail]`: the physics that the detailed plants add to the training model."""

from neuralpi._study.fields import Positive, Section


class Detail(Section):
    """Parameters of the detailed plants, used when `validation.model` is "detailed"."""

    actuator_lag: Positive = 0.05
    """Time constant of the grid's actuators or the platoon's engines, in s."""
