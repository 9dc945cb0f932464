"""Training through the closed loop. Nothing outside this folder imports torch."""

from neuralpi.training.devices import check_device
from neuralpi.training.loop import train
from neuralpi.training.user_plant import Plant

__all__ = ["Plant", "check_device", "train"]
