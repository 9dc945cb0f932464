"""The closed loop in plain PyTorch: the reference, and the path of any plant on any device."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from neuralpi.scenarios.draws import ScenarioBatch
from neuralpi.systems.cost import CostSoFar
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import NetworkState
from neuralpi.training.objective import Objective, Outcome
from neuralpi.training.plants import Model, SampledPlant
from neuralpi.training.tensors import TORCH, tabulated, to_torch

STORED_BYTES = 400e6
"""A rollout that would keep more than this for its gradient recomputes in segments."""


class Loop(NamedTuple):
    """What one sample hands to the next."""

    plant: NetworkState
    s: Tensor
    in_transit: tuple[tuple[Tensor, Tensor], ...]
    """Measurements of y and η that the controller has yet to see, oldest first."""
    cost: CostSoFar
    shortfall: Tensor
    unrest: Tensor


def advance(
    model: Model, objective: Objective, law: ControlLaw, loop: Loop, load: Tensor, phase: Tensor
) -> Loop:
    """One sample. `phase` is a row of `schedule`, so one compiled graph serves them all."""
    (y, eta), *in_transit = *loop.in_transit, (loop.plant.y, loop.plant.eta)
    u, w, s = law.step(TORCH, y, 0.0, loop.s, eta)
    plant = model.sampled.step(TORCH, loop.plant, u, phase[0] * load)
    cost, shortfall, unrest = loop.cost, loop.shortfall, loop.unrest
    if objective.cost:
        cost = objective.cost.add(TORCH, cost, phase[1], plant.y, w, plant.eta)
    if objective.gap_weight:
        shortfall = shortfall + (objective.least_gap - plant.eta).relu().sum(-1)
    if rest := objective.rest:
        squares = (
            rest.error * plant.y**2 + rest.movement * (plant.actuator - loop.plant.actuator) ** 2
        )
        if law.consensus:
            level = law.consensus.scale * law.r(TORCH, loop.s)
            squares = squares + rest.spread * (level - level.mean(-1, keepdim=True)) ** 2
        unrest = unrest + phase[2] * squares.sum(-1)
    return Loop(plant, s, tuple(in_transit), cost, shortfall, unrest)


def schedule(objective: Objective, load_sample: int) -> Tensor:
    """For each sample: whether the load acts, disagreement counts, and rest is expected."""
    cost, tail = objective.cost, objective.rest.samples if objective.rest else 0
    k = torch.arange(objective.steps)
    late = cost.counts_disagreement(k + 1) if cost else k < 0
    return torch.stack([k >= load_sample, late, k >= objective.steps - tail], dim=1).double()


def stored_per_sample(model: Model, links: int, batch: int) -> int:
    """About how many numbers autograd keeps for each sample."""
    passes = 4 * model.sampled.plant.substeps if isinstance(model.sampled, SampledPlant) else 1
    return batch * (passes * (24 * model.nodes + 6 * len(model.rest.eta)) + 4 * links)


def segment_length(steps: int, bytes_per_sample: int) -> int:
    return steps if steps * bytes_per_sample <= STORED_BYTES else math.isqrt(steps)


class ReferenceRollout:
    def __init__(
        self,
        model: Model,
        objective: Objective,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
        step: Callable[..., Loop] = advance,
    ) -> None:
        self.device, self.dtype, self.step = device, dtype, step
        self.model = model.to(device, dtype)
        self.objective = to_torch(objective, device, dtype)

    def __call__(self, law: ControlLaw, scenarios: ScenarioBatch) -> Outcome:
        outcome = self.on_device(*self.inputs(law, scenarios))
        return Outcome(*(mean.cpu().double() for mean in outcome))

    def inputs(
        self, law: ControlLaw, scenarios: ScenarioBatch
    ) -> tuple[ControlLaw, ScenarioBatch, Tensor]:
        """All that crosses to the device, once for each rollout."""
        phases = schedule(self.objective, scenarios.load_sample)
        return to_torch((tabulated(law), scenarios, phases), self.device, self.dtype)

    def on_device(self, law: ControlLaw, scenarios: ScenarioBatch, phases: Tensor) -> Outcome:
        loop, objective = self._start(scenarios), self.objective
        links = law.consensus.links.edges if law.consensus else 0
        size = stored_per_sample(self.model, links, len(scenarios.load)) * self.dtype.itemsize
        given, learned = phases[: objective.gradient_from], phases[objective.gradient_from :]
        segments = learned.split(segment_length(len(learned), size))

        def run(loop: Loop, segment: Tensor) -> Loop:
            for phase in segment:
                loop = self.step(self.model, objective, law, loop, scenarios.load, phase)
            return loop

        with torch.no_grad():
            loop = run(loop, given)
        for segment in segments[:-1]:
            loop = checkpoint(run, loop, segment, use_reentrant=False, preserve_rng_state=False)
        loop = run(loop, segments[-1])
        cost = objective.cost.finish(loop.cost) if objective.cost else loop.cost.total
        loss = cost + objective.gap_weight * loop.shortfall + loop.unrest.log1p()
        return Outcome(loss.mean(), cost.detach().mean())

    def trajectory(self, law: ControlLaw, scenarios: ScenarioBatch) -> Iterator[Loop]:
        """The loop at the start and after each sample."""
        law, scenarios, phases = self.inputs(law, scenarios)
        yield (loop := self._start(scenarios))
        for phase in phases:
            yield (loop := self.step(self.model, self.objective, law, loop, scenarios.load, phase))

    def _start(self, scenarios: ScenarioBatch) -> Loop:
        plant = self.model.start(len(scenarios.load), scenarios.initial_output)  # type: ignore[arg-type]
        in_transit = tuple(
            (plant.y.clone(), plant.eta.clone()) for _ in range(self.objective.delay)
        )
        total, shortfall, unrest = (plant.y.new_zeros(len(plant.y)) for _ in range(3))
        cost = CostSoFar(total, torch.zeros_like(plant.y))
        return Loop(plant, torch.zeros_like(plant.y), in_transit, cost, shortfall, unrest)
