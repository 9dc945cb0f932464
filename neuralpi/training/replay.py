"""On CUDA, a rollout in PyTorch is recorded once with its gradient, and replayed as a graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from neuralpi.scenarios.model import Drawn
from neuralpi.systems.law import ControlLaw
from neuralpi.training.program import LOSS, Outcome
from neuralpi.training.tensors import WithGradients
from neuralpi.training.torch_rollout import TorchRollout, on_host

Recorder = Callable[[Callable[[], Any]], Callable[[], Any]]


def record_on_cuda(compute: Callable[[], Any]) -> Callable[[], Any]:
    """Returns a function that repeats the work of `compute`, into the same tensors."""
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # what happens on first use waits for the host
        compute()
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = compute()

    def replay() -> Any:
        graph.replay()
        return results

    return replay


class ReplayedRollout:
    """It records anew only when the shapes of its inputs change."""

    def __init__(self, rollout: TorchRollout, record: Recorder = record_on_cuda) -> None:
        self.rollout, self.record = rollout, record
        self._recorded: list[Tensor] = []
        self._replay: Callable[[], Any] | None = None

    def memory_needs(self, batch: int) -> tuple[int, int]:
        return self.rollout.memory_needs(batch)

    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        inputs = self.rollout.inputs(law, drawn)
        fresh = tree_leaves(inputs)
        if self._replay is None or _forms(fresh) != _forms(self._recorded):
            self._replay = None  # frees the old graph's memory first
            self._replay = self._start_recording(inputs)
        with torch.no_grad():
            for recorded, tensor in zip(self._recorded, fresh, strict=True):
                recorded.copy_(tensor)
        results, gradients = self._replay()
        learned = [tensor for tensor in fresh if tensor.requires_grad]
        gradients = [gradient.clone() for gradient in gradients]
        loss: Any = WithGradients.apply(results[LOSS].mean(), gradients, *learned)
        return Outcome(loss.cpu().double(), on_host(results))

    def _start_recording(self, inputs: dict[Any, Any]) -> Callable[[], Any]:
        fixed = tree_map(lambda x: x.detach().clone().requires_grad_(x.requires_grad), inputs)
        self._recorded = tree_leaves(fixed)
        learned = [tensor for tensor in self._recorded if tensor.requires_grad]

        def compute() -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
            results = self.rollout.on_device(fixed)
            gradients: tuple[Tensor, ...] = ()
            if learned:
                loss = results[LOSS].mean()
                gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
            return {name: x.detach().clone() for name, x in results.items()}, gradients

        return self.record(compute)


def _forms(tensors: list[Tensor]) -> list[tuple[torch.Size, bool]]:
    return [(tensor.shape, tensor.requires_grad) for tensor in tensors]
