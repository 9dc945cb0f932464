"""The local models together: fitting them, choosing among their forms, and mending them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim._identification.bench import TimeLimitError
from cosim._identification.comparison import Comparison
from cosim._identification.correction import first_terms
from cosim._identification.coverage import Coverage, Gaps
from cosim._identification.diagnosis import CannotHoldError, refuse_sharing
from cosim._identification.experiments import Experiments, Records
from cosim._identification.fitting import Fitter, LocalFit
from cosim._identification.scenarios import Family
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plants.fitted import FittedPlant, LocalModel, Terms

_LOG = logging.getLogger(__name__)
_LINEAR, _LINEAR_FOR_REQUIREMENTS = 0.01, 0.003
"""The error on large moves below which no more terms are sought."""
_LEAST_GAIN_ERROR, _MOST_GAIN_ERROR = 0.005, 0.2
_COMPARED = 6
_TIGHTER, _TIGHTER_FOR_DRAWS, _TIGHTEST = 0.9, 0.7, 0.3
"""Factors on a requirement's aim. Among drawn parameters, the next worst case may be far worse."""

Build = Callable[[list[LocalModel], Terms, Array, float], FittedPlant]


@dataclass(frozen=True, eq=False)
class Bank:
    fits: list[LocalFit]
    plant: FittedPlant
    errors: Array
    """Of each local model, in closed loop on its held-out scenarios."""


class Identifier:
    def __init__(self, fitter: Fitter, build: Build, strict: bool) -> None:
        """`strict` asks for a closer fit, as requirements need."""
        self._fitter, self._build = fitter, build
        self._bench, self._scenarios = fitter.bench, fitter.scenarios
        self._study = fitter.scenarios.study
        self._enough = _LINEAR_FOR_REQUIREMENTS if strict else _LINEAR
        self.notes: list[str] = []

    def first_bank(self) -> Bank:
        fits: list[LocalFit] = []
        for number, cases in self._scenarios.representatives().items():
            self._add(fits, number, cases)
        return self._bank(fits)

    def compare(self, bank: Bank, law: ControlLaw, turn: int) -> Comparison:
        """New scenarios for each local model, with its own parameters."""
        parts, chosen = [], []
        for index, fit in enumerate(bank.fits):
            count = max(_COMPARED, min(len(fit.family.cases), 24)) if fit.family.varies else 1
            drawn = self._scenarios.of(self._scenarios.numbers(2 + turn, count, fit.family.cases))
            parts.append(replace(drawn, numbers=(fit.family.number,) * count))
            chosen += [index] * count
        experiments = replace(
            Experiments.joined(parts), law=law, reach=bank.fits[0].held_out[0].reach
        )
        records = self._bench.run("Comparing the closed loops", experiments)
        return Comparison.of(bank.plant, (experiments, records), chosen)

    def uncovered(self, bank: Bank, law: ControlLaw, turn: int) -> Gaps:
        reach = bank.fits[0].held_out[0].reach
        return Coverage(self._bench, self._scenarios, bank.plant, law, reach).gaps(turn)

    def refitted(
        self, bank: Bank, comparison: Comparison, poor: np.ndarray, gaps: Gaps
    ) -> Bank | None:
        """The `poor` models anew, from the trained loop, and the gaps closed. None if in vain."""
        law, fits = comparison.experiments.law, list(bank.fits)
        for index in np.flatnonzero(poor).tolist():
            lanes = np.flatnonzero(comparison.chosen == index).tolist()
            runs = [(comparison.experiments.lanes(lanes), comparison.fmu.lanes(lanes))]
            try:
                fits[index] = self._fit(fits[index].family, fits[index], fits, law, runs)
            except CannotHoldError:
                continue
        run = comparison.experiments, comparison.fmu
        better = poor
        if poor.any():
            again = Comparison.of(self._bank(fits).plant, run, comparison.chosen.tolist())
            better = poor & (again.errors() < 0.7 * comparison.errors())
        fits = [
            new if good else old for new, old, good in zip(fits, bank.fits, better, strict=True)
        ]
        for number in gaps.scenarios:
            self._add(fits, number, (self._scenarios.case_of(number),))
        is_better = better.any() or len(fits) > len(bank.fits)
        if not (is_better or gaps.requirements):
            return None
        bank, tightening = self._bank(fits), dict(bank.plant.tightening)
        for name, ratio in gaps.requirements.items():
            # At first, a better model may close half of the gap. After that, no chance is left.
            share = 0.5 if is_better and name not in tightening else 1.0
            tighter = _TIGHTER_FOR_DRAWS if gaps.scenarios else _TIGHTER
            factor = tightening.get(name, 1.0) * tighter / ratio**share
            tightening[name] = max(factor, _TIGHTEST)
        bank.plant.tightening = tightening
        return bank

    def _add(self, fits: list[LocalFit], number: int, cases: tuple[int, ...]) -> None:
        family = self._scenarios.family(number, cases)
        try:
            fits.append(self._fit(family, fits[0] if fits else None, fits))
        except InputError as error:
            served = {case for fit in fits for case in fit.family.cases}
            if isinstance(error, CannotHoldError) and served.issuperset(cases):
                self.notes.append(f"One draw of the parameters has no model. {error}")
                _LOG.warning("%s", self.notes[-1])
                return
            if not self._study.cases:
                raise
            case = self._study.cases[cases[0]].name
            raise InputError(f"{error} (In the case '{case}'.)") from None
        if self._study.controller.design == 2:
            refuse_sharing(fits[-1].linear, self._fitter.names)

    def _fit(
        self, family: Family, first: LocalFit | None, fits: list[LocalFit], *trained: Any
    ) -> LocalFit:
        terms = max((fit.terms for fit in fits), key=len, default=None)
        is_another = fits and first is fits[0] and not trained
        enough = max(self._enough, 1.5 * fits[0].error) if is_another else self._enough
        while True:
            try:
                return self._fitter.fit(family, first, terms, enough, *trained)
            except TimeLimitError:
                continue

    def _bank(self, fits: list[LocalFit]) -> Bank:
        """A correction is kept only where it also does better in closed loop."""
        experiments = Experiments.joined([fit.held_out[0] for fit in fits])
        run = experiments, Records.joined([fit.held_out[1] for fit in fits])
        chosen = [index for index, fit in enumerate(fits) for _ in fit.held_out[0].numbers]
        forms = [[fit.models[k] for fit in fits] for k in (0, -1)]
        forms = forms[: 1 + any(len(fit.models) > 1 for fit in fits)]
        errors = np.array(
            [Comparison.of(self._plant(fits, x), run, chosen).errors() for x in forms]
        )
        # The held-out scenarios may be milder than those to come, so a tie goes to the correction.
        best = np.where(errors[-1] < np.maximum(1.2 * errors[0], self._enough), len(forms) - 1, 0)
        errors = errors[best, np.arange(len(fits))]
        models = [forms[form][index] for index, form in enumerate(best)]
        doubt = float(np.sqrt(np.mean(np.maximum(errors, [fit.linear.error for fit in fits]) ** 2)))
        gain_error = min(doubt, _MOST_GAIN_ERROR) if doubt > _LEAST_GAIN_ERROR else 0.0
        return Bank(fits, self._plant(fits, models, gain_error), errors)

    def _plant(
        self, fits: list[LocalFit], models: list[LocalModel], gain_error: float = 0.0
    ) -> FittedPlant:
        of_case = np.zeros((self._scenarios.cases, len(fits)))
        for index, fit in enumerate(fits):
            of_case[list(fit.family.cases), index] = 1.0
        used = max(model.e.shape[1] for model in models)
        terms = first_terms(max((fit.terms for fit in fits), key=len), used)
        return self._build(models, terms, of_case / of_case.sum(axis=1, keepdims=True), gain_error)
