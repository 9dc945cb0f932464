"""A run's controller as PyTorch computes it, against which every export is checked."""

from collections.abc import Callable, Mapping

import torch

from neuralpi.common.arrays import Array
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, Run, trained_law
from neuralpi.systems.system import trace_step
from neuralpi.training.controller import PARAMETRISATION
from neuralpi.training.program import learned_parts, with_symbols
from neuralpi.training.stage import saved_controller
from neuralpi.training.tensors import TorchOps, to_numpy


def torch_step(run: Run) -> Callable[[Mapping[str, Array]], dict[str, Array]]:
    """One sample in float64, from the free parameters where they still apply.

    It takes the inputs and each state X by name, and gives the outputs and each X_next.
    """
    law, checkpoint = trained_law(run), read_checkpoint(run.path / CHECKPOINT)
    if checkpoint.resume.get("parametrisation") == PARAMETRISATION:
        with torch.no_grad():
            law = saved_controller(run.study, checkpoint)()
    ops = TorchOps()
    function = ops.function(trace_step(with_symbols(law)))
    weights = {("weight", name): ops.tensor(part) for name, part in learned_parts(law).items()}

    def step(inputs: Mapping[str, Array]) -> dict[str, Array]:
        found = function(weights | {name: ops.tensor(x) for name, x in inputs.items()})
        return {name: to_numpy(x.expand(len(inputs["y"]), -1)) for name, x in found.items()}

    return step
