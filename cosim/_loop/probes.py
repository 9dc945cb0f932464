"""Runs that ask about the plant, and not about the controller."""

from collections.abc import Callable, Sequence

import numpy as np

from cosim._controller import Controller
from cosim._loop.master import Master, Samples
from cosim._loop.stand_ins import OpenLoop
from neuralpi.common.arrays import Array

_MOST_SAMPLES = 100_000
_BLOCK = 64


def history(master: Master, lanes: slice = slice(None)) -> tuple[Array, Array]:
    """The outputs and the actions, [samples, lanes, nodes]; NaN once a lane has ended."""
    last = min(master.job.samples, _MOST_SAMPLES)
    y, u = np.full((2, last + 1, len(master.numbers[lanes]), master.job.nodes), np.nan)

    def keep(block: Samples) -> None:
        rows = slice(block.first, block.first + len(block.y))
        y[rows], u[rows] = block.y[:, lanes], block.u[:, lanes]

    master.run(keep, _BLOCK, last)
    return y, u


def interference(batch: Master, alone: Callable[[Sequence[int], Controller], Master]) -> float:
    """How far a batch's first scenario is from itself alone, with the same actions.

    It is a share of how far the outputs move, over the samples that both runs reach.
    """
    together, actions = history(batch, slice(1))
    apart, _ = history(alone(batch.numbers[:1], OpenLoop(np.nan_to_num(actions))))
    with np.errstate(all="ignore"):
        moved = np.fmax.reduce(together) - np.fmin.reduce(together)
        return float(np.fmax.reduce(np.abs(together - apart) / moved, axis=None))
