"""A run's controller as PyTorch computes it, against which every export is checked."""

from collections.abc import Callable

from neuralpi._arrays import Array
from neuralpi._law import Step
from neuralpi._run import Run, trained_law
from neuralpi._training.tensors import TORCH, to_numpy, to_torch


def torch_step(run: Run) -> Callable[[Array, Array, Array, Array | None], Step]:
    """`step(y, y_ref, s, eta)` in float64."""
    # Not from the free parameters: what they mean may change with a release, and the law may not.
    law = to_torch(trained_law(run))

    def step(y: Array, y_ref: Array, s: Array, eta: Array | None = None) -> Step:
        return to_numpy(law.step(TORCH, *to_torch((y, y_ref, s, eta))))

    return step
