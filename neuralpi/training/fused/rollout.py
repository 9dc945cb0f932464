"""The kernel as a differentiable function of a law."""

import ctypes
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from neuralpi.scenarios.draws import ScenarioBatch
from neuralpi.systems.law import ControlLaw
from neuralpi.training.fused.library import load_kernel, native_options
from neuralpi.training.fused.problem import Problem
from neuralpi.training.objective import Objective, Outcome
from neuralpi.training.plants import Model
from neuralpi.training.tensors import WithGradients, tabulated

TAPE_BYTES = 128e6
"""A thread whose tape would be larger than this recomputes in segments."""
MOST_SHARES = 32


def segment_length(nodes: int, steps: int, delay: int, vector_bytes: int) -> int:
    frame = (4 + 2 * delay) * nodes * vector_bytes
    return steps if steps * frame <= TAPE_BYTES else math.isqrt(steps)


@contextmanager
def cores_left_to_the_kernel() -> Iterator[None]:
    """PyTorch's idle threads spin, and would take the cores from the kernel's."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class FusedRollout:
    """It has as many threads as PyTorch had when it was made; no result depends on how many."""

    def __init__(
        self,
        model: Model,
        objective: Objective,
        dtype: torch.dtype = torch.float32,
        options: tuple[str, ...] | None = None,
    ) -> None:
        self.kernel = load_kernel(dtype, native_options() if options is None else options)
        self.setpoint, self.lanes = model.setpoint, self.kernel.lanes()
        self.problem = Problem(np.dtype(f"f{dtype.itemsize}"))
        self.problem.put_model(model, objective)
        self.problem.segment = segment_length(
            model.nodes, objective.steps, objective.delay, self.lanes * dtype.itemsize
        )
        self.threads = torch.get_num_threads()
        self.memory = np.empty((0, 0), np.uint8)

    def __call__(self, law: ControlLaw, scenarios: ScenarioBatch) -> Outcome:
        problem, batch, start = self.problem, len(scenarios.load), scenarios.initial_output
        places = [place for place in problem.put_law(tabulated(law)) if place[0].requires_grad]
        problem.put(batch=batch, load=scenarios.load, load_sample=scenarios.load_sample)
        problem.put(initial_output=None if start is None else start - self.setpoint)
        problem.put(shares=min(MOST_SHARES, math.ceil(batch / self.lanes)), next_share=0)
        losses, costs = problem.output("loss", batch), problem.output("cost", batch)
        shares = problem.output("gradients", problem.shares, problem.gradient_size)
        if not (places and torch.is_grad_enabled()):
            problem.gradients = None
        self._run()
        with np.errstate(invalid="ignore"):
            total = torch.from_numpy(shares.sum(axis=0))
        gradients = [total[place].reshape(tensor.shape) for tensor, place in places]
        tensors = [tensor for tensor, _ in places]
        loss: Any = WithGradients.apply(torch.tensor(losses.mean()), gradients, *tensors)
        return Outcome(loss, torch.tensor(costs.mean()))

    def _run(self) -> None:
        problem = ctypes.byref(self.problem)
        threads = min(self.threads, self.problem.shares)
        if self.memory.shape != (shape := (threads, self.kernel.work_bytes(problem))):
            self.memory = np.empty(shape, np.uint8)
        own, *others = (ctypes.c_void_p(row.ctypes.data) for row in self.memory)
        with ThreadPoolExecutor(threads) as pool:
            for memory in others:
                pool.submit(self.kernel.work, problem, memory)
            self.kernel.work(problem, own)
