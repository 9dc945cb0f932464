"""New scenarios on the FMU, to find what the local models have kept from training.

That is draws of the parameters that do worse than any of the models, and requirements that are met
on the models and missed on the FMU.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim._identification.bench import Bench
from cosim._identification.comparison import Comparison, costs, final_errors
from cosim._identification.experiments import Experiments, Records, Run
from cosim._identification.scenarios import Scenarios
from cosim._loop.master import Samples
from cosim._loop.required import required_figures
from neuralpi.common.arrays import Array
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plants.fitted import FittedPlant
from neuralpi.tracing.ops import NUMPY

_AT_ONCE, _BATCHES_FOR_DRAWS = 64, 8
_BESIDE_THE_MODELS = 16
_MOST_ADDED = 6
_DEARER = 1.15
_NEAR_THE_LIMIT = 0.97
"""The verdict's own draws may be a little worse than any of these."""
_LEVELS = ("max", "min", "final", "mean")


class Gaps(NamedTuple):
    scenarios: list[int]
    """Those that need a local model of their own, with the worst first."""
    requirements: dict[str, float]
    """The worst figure on the FMU, where 1 is the limit."""


@dataclass(frozen=True, eq=False)
class Coverage:
    bench: Bench
    scenarios: Scenarios
    plant: FittedPlant
    law: ControlLaw
    reach: Array

    def gaps(self, turn: int) -> Gaps:
        is_required, vary = bool(self.scenarios.study.requirements), self.scenarios.parameters_vary
        if not (is_required or vary):
            return Gaps([], {})
        count = (
            _AT_ONCE * (_BATCHES_FOR_DRAWS if vary else 1) if is_required else _BESIDE_THE_MODELS
        )
        count = count if self.bench.job.varies else self.scenarios.cases
        numbers = self.scenarios.numbers(10 + turn, count)
        first = self._on_fmu(numbers[:_AT_ONCE])
        dearer = self._unlike_the_models(first) if vary else []
        met = self._met_on_the_models(first) if is_required else []
        batches = [self._ratios(*first)]
        for start in range(_AT_ONCE, count if met else 0, _AT_ONCE):
            batches.append(self._ratios(*self._on_fmu(numbers[start : start + _AT_ONCE])))
        ratios = {name: np.concatenate([batch[name] for batch in batches]) for name in met}
        worst = np.max([*ratios.values()], axis=0) if ratios and vary else np.zeros(0)
        near = [numbers[k] for k in np.argsort(-worst) if worst[k] > _NEAR_THE_LIMIT]
        return Gaps(
            list(dict.fromkeys(dearer[: _MOST_ADDED // 2] + near))[:_MOST_ADDED],
            {name: float(x.max()) for name, x in ratios.items() if x.max() > _NEAR_THE_LIMIT},
        )

    def _on_fmu(self, numbers: list[int]) -> Run:
        fresh = replace(self.scenarios.of(numbers), law=self.law, reach=self.reach)
        return fresh, self.bench.run("Trying new scenarios", fresh)

    def _models_of(self, numbers: tuple[int, ...]) -> Array:
        return self.plant.of_case[list(map(self.scenarios.case_of, numbers))]

    def _unlike_the_models(self, run: Run) -> list[int]:
        """Those that cost more, or come to rest less, than with the same events on any model."""
        study, numbers = self.scenarios.study, run[0].numbers[:_BESIDE_THE_MODELS]
        lanes, chosen = np.nonzero(self._models_of(numbers))
        each = run[0].lanes(lanes.tolist()), run[1].lanes(lanes.tolist())
        both = Comparison.of(self.plant, each, chosen.tolist())
        on_fmu, on_models = (costs(study.cost, each[0], x) for x in (both.fmu, both.model))
        is_worse = both.unforeseen(study.validation.max_final_error)
        is_worse |= on_fmu > _DEARER * on_models
        order = np.argsort(-final_errors(*run)[: len(numbers)], kind="stable")
        return [numbers[lane] for lane in order if is_worse[lanes == lane].all()]

    def _met_on_the_models(self, run: Run) -> list[str]:
        """A requirement that training could not meet gains nothing from a better model."""
        eligible = [np.flatnonzero(chances) for chances in self._models_of(run[0].numbers)]
        chosen = [int(each[lane % len(each)]) for lane, each in enumerate(eligible)]
        ratios = self._ratios(run[0], Comparison.of(self.plant, run, chosen).model)
        return [name for name, x in ratios.items() if x.max() <= 1]

    @np.errstate(all="ignore")
    def _ratios(self, experiments: Experiments, records: Records) -> dict[str, Array]:
        """Of each run, for each requirement that all must meet."""
        job, u, found = self.bench.job, records.u, {}
        watched = dict(zip(self.plant.watched, records.outputs.T[job.nodes :], strict=True))
        names = job.plant.info.variables.names
        variables = np.full((*u.shape[:2], len(names)), np.nan)
        for column, name in enumerate(names):
            variables[..., column] = np.transpose(watched.get(name, np.nan))
        none = u[..., :0]
        block = Samples(0, records.y, u, u, None, none, experiments.setpoints, 0 * u, variables)
        for figure in required_figures(job, experiments.numbers):
            config = figure.demand.config
            limit = config.min if config.max is None else config.max
            if limit is None or config.share is not None or config.of_loop == "gaps":
                continue
            figure.add(block)
            room = abs(limit)
            if config.metric in _LEVELS:  # such as 400 V, which counts from where the signal rests
                room = float(np.nanmean(np.abs(limit - figure.entries.take(block)[-1])))
            excess = figure.demand.excess(NUMPY, figure.worst()[0])
            found[config.name] = np.nan_to_num(1 + excess / (room or 1e-300), nan=0.0, posinf=1e3)
        return found
