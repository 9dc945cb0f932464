"""On CUDA, a rollout that has no kernel is recorded with its gradient, and replayed as a graph."""

import logging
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
        mode = torch.cuda.get_sync_debug_mode()
        torch.cuda.set_sync_debug_mode("error")  # raise here, and not halfway through a recording
        try:
            compute()
        finally:
            torch.cuda.set_sync_debug_mode(mode)
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = compute()

    def replay() -> Any:
        graph.replay()
        return results

    return replay


class ReplayedRollout:
    """It keeps a recording for each shape of its inputs: episodes and checks take turns."""

    def __init__(self, rollout: TorchRollout, record: Recorder = record_on_cuda) -> None:
        self.rollout, self.record = rollout, record
        self._recordings: dict[Any, tuple[list[Tensor], Callable[[], Any]]] = {}

    def memory_needs(self, batch: int) -> tuple[int, int]:
        return self.rollout.memory_needs(batch)

    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        inputs = self.rollout.inputs(law, drawn)
        fresh = tree_leaves(inputs)
        if (forms := tuple((x.shape, _is_learned(x)) for x in fresh)) not in self._recordings:
            self._recordings[forms] = self._recording(inputs)
        fixed, replay = self._recordings[forms]
        with torch.no_grad():
            for recorded, tensor in zip(fixed, fresh, strict=True):
                recorded.copy_(tensor)
        results, gradients = replay()
        learned = [tensor for tensor in fresh if _is_learned(tensor)]
        gradients = [gradient.clone() for gradient in gradients]
        loss: Any = WithGradients.apply(results[LOSS].mean(), gradients, *learned)
        return Outcome(loss.cpu().double(), on_host(results))

    def _recording(self, inputs: dict[Any, Any]) -> tuple[list[Tensor], Callable[[], Any]]:
        fixed = tree_map(lambda x: x.detach().clone().requires_grad_(_is_learned(x)), inputs)
        learned = [tensor for tensor in tree_leaves(fixed) if tensor.requires_grad]

        def compute() -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
            results = self.rollout.on_device(fixed)
            gradients: tuple[Tensor, ...] = ()
            if learned:
                loss = results[LOSS].mean()
                gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
            return {name: x.detach().clone() for name, x in results.items()}, gradients

        try:
            return tree_leaves(fixed), self.record(compute)
        except RuntimeError as error:  # such as a plant that branches on its values
            logging.getLogger(__name__).warning(
                "Training without a CUDA graph, which is slower. Recording one failed: %s", error
            )
            return tree_leaves(fixed), compute


def _is_learned(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()
