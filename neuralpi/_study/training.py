"""`[training]`: how the weights are found."""

from neuralpi._study.fields import Count, Positive, Section


class Training(Section):
    """Gradient descent through the closed loop."""

    episodes: Count = 600
    """How many gradient steps are taken."""
    batch: Count = 300
    """Scenarios in each episode."""
    learning_rate: Positive = 0.05
    """Adam's largest step size."""
