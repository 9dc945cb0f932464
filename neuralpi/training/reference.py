"""A run's controller as PyTorch computes it, against which every export is checked."""

from collections.abc import Callable

import torch

from neuralpi.common.arrays import Array
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, Run, trained_law
from neuralpi.systems.law import Step
from neuralpi.training.controller import PARAMETRISATION
from neuralpi.training.stage import saved_controller
from neuralpi.training.tensors import TORCH, to_numpy, to_torch


def torch_step(run: Run) -> Callable[[Array, Array, Array, Array | None], Step]:
    """`step(y, y_ref, s, eta)` in float64, from the free parameters where they still apply."""
    law = to_torch(trained_law(run))
    checkpoint = read_checkpoint(run.path / CHECKPOINT)
    if checkpoint.resume.get("parametrisation") == PARAMETRISATION:
        with torch.no_grad():
            law = saved_controller(run.study, checkpoint)()

    def step(y: Array, y_ref: Array, s: Array, eta: Array | None = None) -> Step:
        return to_numpy(law.step(TORCH, *to_torch((y, y_ref, s, eta))))

    return step
