"""Training through the closed loop. Nothing outside this folder imports torch."""

from neuralpi._training.loop import train
from neuralpi._training.plants import Plant

__all__ = ["Plant", "train"]
