"""`[validation.detail]`: the physics that the detailed plants add to the training model."""

from neuralpi.study.fields import Fraction, NonNegative, Positive, Section


class Detail(Section):
    """Parameters of the detailed plants, which `validation.model` or `conditions.model` choose."""

    actuator_lag: NonNegative = 0.05
    """Grid: time constant of the actuators, in s, where `plant.actuator_lag` is not longer."""
    droop: Positive = 0.05
    """Grid: the fraction by which frequency falls as a governor adds its machine's rating."""
    inertia_constant: Positive = 5.0
    """Grid: H on a machine's own rating, in s. Each rating is inferred from it and the inertia."""
    governor_lag: Positive = 0.2
    """Grid: time constant of the governors' valves, in s."""
    turbine_lag: Positive = 7.0
    """Grid: time constant of the turbines' reheaters, in s."""
    turbine_fast_share: Fraction = 0.3
    """Grid: the share of a turbine's power that follows its valve at once."""
    engine_lag: Positive = 0.2
    """Platoon: time constant of the engines, in s."""
    drag: NonNegative = 4e-4
    """Platoon: deceleration by air drag over the square of speed, in 1/m."""
