"""A program in plain PyTorch: the kernel's reference, and the path of what cannot be traced."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from neuralpi.scenarios.model import Drawn
from neuralpi.systems.law import ControlLaw
from neuralpi.training.program import LOSS, Outcome, Program, learned_parts
from neuralpi.training.tensors import TorchOps, to_numpy

STORED_BYTES = 400e6
"""A rollout that would keep more than this for its gradient recomputes in segments."""
_KEPT_BY_A_USERS_FUNCTION = 8


class TorchRollout:
    def __init__(
        self,
        program: Program,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.program, self._ops = program, TorchOps(device, dtype)
        self._stages = [self._ops.function(stage) for stage in program.stages]
        self._finish = self._ops.function(program.finish)
        self._rows = {key: self._ops.tensor(x) for key, x in program.sample_values().items()}
        self._bytes_a_sample = dtype.itemsize * sum(
            repeats * node.width * (_KEPT_BY_A_USERS_FUNCTION if node.op == "external" else 1)
            for stage, repeats in zip(program.stages, program.repeats, strict=True)
            for node in stage.nodes
            if node.args
        )

    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        results = self.on_device(self.inputs(law, drawn))
        return Outcome(results[LOSS].mean().cpu().double(), on_host(results))

    def memory_needs(self, batch: int) -> tuple[int, int]:
        steps = self.program.objective.steps
        segment = self._segment(batch, steps)
        starts = math.ceil(steps / segment) * sum(self.program.states.values()) * 8
        return batch * (segment * self._bytes_a_sample + starts), 0

    def inputs(self, law: ControlLaw, drawn: Drawn) -> dict[Any, Any]:
        """All that crosses to the device, once for each rollout."""
        batch = len(next(iter(drawn.values())))
        values = {
            key: np.broadcast_to(x, (batch, x.shape[-1]))
            for key, x in self.program.scenario_values(drawn).items()
        }
        values |= {("weight", name): part for name, part in learned_parts(law).items()}
        return {key: self._ops.tensor(x) for key, x in values.items()}

    def on_device(self, inputs: dict[Any, Any]) -> dict[str, Tensor]:
        objective, names = self.program.objective, [("state", k) for k in self.program.states]
        batch = len(inputs[names[0]])

        def run(state: dict, samples: range) -> dict:
            for sample in samples:
                given = inputs | {key: row[sample] for key, row in self._rows.items()}
                for stage, repeats in zip(self._stages, self.program.repeats, strict=True):
                    for _ in range(repeats):
                        state = stage(given | state)
            return state

        with torch.no_grad():
            state = run({key: inputs[key] for key in names}, range(objective.gradient_from))
        learned = range(objective.gradient_from, objective.steps)
        size = self._segment(batch, len(learned))
        *segments, last = (learned[first : first + size] for first in range(0, len(learned), size))
        for segment in segments:
            state = checkpoint(run, state, segment, use_reentrant=False, preserve_rng_state=False)
        results = self._finish(inputs | run(state, last))
        return {name: x.expand(batch, -1) for name, x in results.items()}

    def _segment(self, batch: int, steps: int) -> int:
        return steps if steps * batch * self._bytes_a_sample <= STORED_BYTES else math.isqrt(steps)


def on_host(results: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: to_numpy(x).astype(np.float64) for name, x in results.items()}
