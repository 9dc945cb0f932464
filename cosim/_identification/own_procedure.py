"""Training on a Modelica plant's own equations, which experiments on its FMU only check."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim._identification import record
from cosim._identification.bench import Bench
from cosim._identification.comparison import Comparison
from cosim._identification.diagnosis import refuse_sharing
from cosim._identification.experiments import Experiments, conduct
from cosim._identification.fitting import Fitter
from cosim._identification.holding import Trial
from cosim._identification.integration import choose_method
from cosim._identification.own_equations import EquationsUnderExperiment, OwnEquations
from cosim._identification.probing import RUNAWAY
from cosim._identification.reach import reach_doubts
from cosim._identification.under_test import PlantUnderTest
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.fitted import Fit, write_fit
from neuralpi.runs.folder import Run
from neuralpi.runs.layout import CHECKPOINT
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.systems.plants.equations import EquationPlant

_LOG = logging.getLogger(__name__)
_SCENARIOS, _MOST_SCENARIOS = 8, 64
_TO_CHOOSE, _TO_COMPARE = 20, 21
"""Uses of scenario numbers that fitting does not have."""
_DITHER, _DITHERED_SAMPLES = 0.1, 2000
_NOT_STEPPED = (
    "The model's own equations are too stiff, or switch too sharply, to be stepped in training. "
    "A model is fitted to its FMU instead."
)


class OwnProcedure:
    def __init__(self, under_test: PlantUnderTest, config: ModelicaPlant, bench: Bench) -> None:
        self._under_test, self._bench = under_test, bench
        self._study, self._scenarios = under_test.study, under_test.scenarios
        self._own = OwnEquations(under_test, config)
        self._notes: list[str] = []

    def plant(self) -> EquationPlant | None:
        """Refuses a study that no controller can serve, as fitting does."""
        holds = self._holding_loops()
        experiments = self._drawn(_TO_CHOOSE)
        chosen = [holds[self._scenarios.case_of(number)] for number in experiments.numbers]
        experiments = replace(experiments, gains=np.stack([x.gains for x in chosen], axis=1))
        plain = self._bench.run("Checking the equations", experiments)
        # A trained controller is brisker than these loops, so fast modes are stirred too.
        size = np.nan_to_num(np.fmax.reduce(plain.u, axis=0) - np.fmin.reduce(plain.u, axis=0))
        shape = min(experiments.samples, _DITHERED_SAMPLES), *size.shape
        dither = _DITHER * size * random_stream(self._study.seed, "dither").uniform(-1, 1, shape)
        dither[-1] = 0
        experiments = replace(experiments, dither=dither)
        records = self._bench.run("Checking the equations", experiments)
        if not records.lengths.any():
            raise self._bench.plant_error(records.failures[0])
        if not (plant := choose_method(self._own, (experiments, records))):
            _LOG.warning("%s", _NOT_STEPPED)
            return None
        names = self._under_test.names
        self._notes = reach_doubts(self._bench, self._scenarios, chosen[0].gains, names)
        for note in self._notes:
            _LOG.warning("%s", note)
        return plant

    def carry_out(
        self, plant: EquationPlant, folder: Path, identity: str, train: Callable[..., Run]
    ) -> None:
        found: dict[str, Any] = {
            "source": "equations",
            "order": len(plant.equations.rates),
            "method": str(plant.method),
            "comparisons": [],
        }
        write_fit(folder, Fit(None, identity, found))
        train(plant=plant)
        experiments = replace(
            self._drawn(_TO_COMPARE), law=read_checkpoint(folder / CHECKPOINT).law
        )
        on_fmu = self._bench.run("Comparing the closed loops", experiments)
        on_model = conduct(EquationsUnderExperiment(self._own, plant), experiments)
        lanes = np.zeros(len(experiments.numbers), dtype=np.int64)
        comparison = Comparison(experiments, on_fmu, on_model, lanes)
        found["comparisons"] = [record.of_comparison(self._study, comparison)]
        found["worst_run"] = record.worst_run(self._study, comparison)
        if poor := record.poor_fit(found).replace("fitted model", "stepped model"):
            _LOG.warning("%s", poor)
        found |= {"poor": bool(poor), "notes": [poor] * bool(poor) + self._notes}
        write_fit(folder, Fit(None, identity, found, finished=True))

    def _holding_loops(self) -> dict[int, Trial]:
        """One for each case."""
        fitter = Fitter(self._bench, self._scenarios, self._under_test.names)
        holds: dict[int, Trial] = {}
        for number, cases in self._scenarios.representatives().items():
            if not holds.keys() >= set(cases):
                family = self._scenarios.family(number, cases)
                if self._study.controller.design == 2 and not holds:
                    fit = fitter.fit(family, None, None, enough=np.inf)
                    refuse_sharing(fit.linear, self._under_test.names)
                    search, hold = fit.search, fit.hold
                else:
                    search, hold, _ = fitter.hold(family, None, None)
                self._reach = RUNAWAY * search.probe.size
                holds = dict.fromkeys(cases, hold) | holds
        return holds

    def _drawn(self, use: int) -> Experiments:
        count = min(max(_SCENARIOS, self._scenarios.cases), _MOST_SCENARIOS)
        return replace(self._scenarios.of(self._scenarios.numbers(use, count)), reach=self._reach)
