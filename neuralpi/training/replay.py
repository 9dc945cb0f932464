"""On CUDA: the step is compiled, and a whole rollout with its gradient is replayed as one graph."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralpi.scenarios.draws import ScenarioBatch
from neuralpi.systems.law import ControlLaw
from neuralpi.training.objective import Objective, Outcome
from neuralpi.training.plants import Model
from neuralpi.training.rollout import Loop, ReferenceRollout, advance
from neuralpi.training.tensors import WithGradients, map_leaves, tensors_in

_log = logging.getLogger(__name__)


def compiled_step(backend: str = "inductor") -> Callable[..., Loop]:
    compiled = torch.compile(advance, fullgraph=True, dynamic=False, backend=backend)

    def step(*arguments: Any) -> Loop:
        # Each objective and stage has a graph for its first samples and one for the rest.
        with torch._dynamo.config.patch(cache_size_limit=256):
            return compiled(*arguments)

    return step


def record_on_cuda(compute: Callable[[], Any]) -> Callable[[], Any]:
    """Returns a function that repeats the work of `compute`, into the same tensors."""
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # compiling and tuning wait for the host: they must come first
        compute()
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = compute()

    def replay() -> Any:
        graph.replay()
        return results

    return replay


@dataclass(frozen=True, eq=False)
class _Recording:
    inputs: list[Tensor]
    replay: Callable[[], tuple[Outcome, tuple[Tensor, ...]]]

    def fits(self, inputs: list[Tensor]) -> bool:
        return [(t.shape, t.requires_grad) for t in inputs] == [
            (t.shape, t.requires_grad) for t in self.inputs
        ]


class ReplayedRollout:
    """It serves the laws of one study: a law is recorded anew only when its shapes change."""

    def __init__(
        self,
        model: Model,
        objective: Objective,
        device: torch.device | str,
        record: Callable[[Callable[[], Any]], Callable[[], Any]] = record_on_cuda,
        backend: str = "inductor",
    ) -> None:
        self.rollout = ReferenceRollout(model, objective, device, step=compiled_step(backend))
        self.record = record
        self.recording: _Recording | None = None

    def __call__(self, law: ControlLaw, scenarios: ScenarioBatch) -> Outcome:
        arguments = self.rollout.inputs(law, scenarios)
        inputs = tensors_in(arguments)
        if self.recording is None or not self.recording.fits(inputs):
            self.recording = None  # frees the old graph's memory first
            self.recording = self._recorded(arguments)
        with torch.no_grad():
            for recorded, fresh in zip(self.recording.inputs, inputs, strict=True):
                recorded.copy_(fresh)
        outcome, gradients = self.recording.replay()
        learned = [tensor for tensor in inputs if tensor.requires_grad]
        loss: Any = WithGradients.apply(outcome.loss, [g.clone() for g in gradients], *learned)
        return Outcome(loss.cpu().double(), outcome.cost.cpu().double())

    def _recorded(self, arguments: Any) -> _Recording:
        fixed = map_leaves(
            arguments, Tensor, lambda t: t.detach().clone().requires_grad_(t.requires_grad)
        )
        inputs = tensors_in(fixed)
        learned = [tensor for tensor in inputs if tensor.requires_grad]

        def compute() -> tuple[Outcome, tuple[Tensor, ...]]:
            loss, cost = self.rollout.on_device(*fixed)
            gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
            return Outcome(loss.detach(), cost), gradients

        try:
            return _Recording(inputs, self.record(compute))
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = str(error).strip().partition("\n")[0]
            _log.warning("The step does not compile, so it runs as it is, and slowly: %s", cause)
            self.rollout.step = advance
            return _Recording(inputs, compute)
