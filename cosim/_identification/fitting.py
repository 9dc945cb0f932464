"""One local model: from the plant with one scenario's parameters, held at one set point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim._identification.bench import Bench
from cosim._identification.correction import Correction, corrections, explained, no_terms
from cosim._identification.diagnosis import CannotHoldError, NodeNames, holding_loops
from cosim._identification.excitation import Excitation, as_runs, signals
from cosim._identification.experiments import Experiments, Records, Run
from cosim._identification.holding import Search, Trial
from cosim._identification.linear import Linear
from cosim._identification.probing import RUNAWAY, Wiring, probe
from cosim._identification.realisation import realise
from cosim._identification.scenarios import Family, Scenarios
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import random_stream
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plants.fitted import LocalModel, Terms
from neuralpi.tracing.ops import NUMPY

_SEARCH = (300, 2000)
"""The least and the most samples of the first search for a holding loop."""
_RESPONSE = (150, 4000)
_HELD_OUT = 6
_SMALL_MOVE, _OF_AN_EVENT = 0.04, 0.25
"""Of the largest error under the holding loop, and of the largest move of an event."""
_OTHER_SIZES = (0.1, 5.0, 0.01)
_LINEAR_ENOUGH = 0.03
_OTHER_GAINS = np.array([0.85, 0.6, 0.85])[:, None, None]
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class LocalFit:
    family: Family
    hold: Trial
    search: Search
    linear: Linear
    models: list[LocalModel]
    """With no correction, and with one if that seemed to help."""
    terms: Terms
    """Those of the last of the models, which begin with all that were known before."""
    error: float
    """Of that one, on held-out large moves."""
    held_out: Run
    """Scenarios under other gains than any that the model was fitted to."""
    size: float


@dataclass(frozen=True, eq=False)
class Fitter:
    bench: Bench
    scenarios: Scenarios
    names: NodeNames

    def fit(
        self,
        family: Family,
        first: LocalFit | None,
        terms: Terms | None,
        enough: float,
        law: ControlLaw | None = None,
        runs: Sequence[Run] = (),
    ) -> LocalFit:
        """`first` is an earlier fit to learn from. A trained `law` comes with its `runs`."""
        search, hold, held_out = self.hold(family, first, law)
        rest = replace(family.rest, gains=hold.gains[:, None], reach=RUNAWAY * search.probe.size)
        errors = np.abs(held_out[1].y - held_out[0].setpoints)
        peak = np.fmax(np.nan_to_num(errors).max(axis=(0, 1)), 0.01 * search.probe.size)
        excitation, linear, size = self._small_signals(family, rest, hold, peak, first)
        away = np.nan_to_num(held_out[1].y[0] - rest.setpoint[0]).mean(axis=0)
        assert linear.groups is not None
        away = np.array([away[linear.groups == group].mean() for group in linear.groups])
        large = excitation.large_moves(family.scenarios, away, 3 * peak + np.abs(away))
        repeated = self._common_run(family, replace(rest, law=law), large)
        outputs, inputs = self._at_rest(rest, large, excitation.lead_in)
        terms = terms or no_terms(len(outputs) + len(inputs))
        found = corrections(linear, as_runs([large, *runs], outputs, inputs), terms, enough)
        models = [_local(family, linear, one, outputs, inputs, repeated) for one in found]
        terms = max(found[-1].terms, terms, key=len)
        return LocalFit(
            family, hold, search, linear, models, terms, found[-1].error, held_out, size
        )

    def hold(
        self, family: Family, first: LocalFit | None, law: ControlLaw | None
    ) -> tuple[Search, Trial, Run]:
        """A loop of middling pace, where one holds every scenario, and otherwise the quickest.

        A fit is best at the pace of its loop, and training may end at any.
        """
        study, samples = self.scenarios.study, self.scenarios.samples
        rest = replace(
            family.rest, samples=min(int(np.clip(samples, *_SEARCH)), self.bench.longest)
        )
        holds, tolerance = [], study.validation.max_final_error
        if first:
            search = replace(first.search, rest=rest)
            tried = [first.hold.gains * _pace_of(law, first)] if law else []
            length = min(max(rest.samples, 3 * first.hold.lead_in), self.bench.longest)
            plain = Wiring.plain(len(self.names.inputs))
            holds = search.trials([*tried, first.hold.gains], plain, length, wide=False)
            holds = [one for one in holds if one.holds]
        if not holds:
            found = probe(self.bench, rest, self.scenarios.acts, 10 * tolerance, self.names.inputs)
            search = Search(self.bench, rest, found, tolerance)
            holds = holding_loops(search, self.names, samples)
            patience = max(2 * holds[0].settling, min(study.cost.steps, samples) / 4)
            quick = [one for one in holds if one.settling <= patience]
            middling = min(quick, key=lambda one: np.log(one.gains[0][found.acts]).sum())
            holds = list(dict.fromkeys([middling, holds[0]]))
        lanes = family.scenarios.lanes(list(range(_HELD_OUT if family.varies else 1)))
        lanes = replace(lanes, reach=RUNAWAY * search.probe.size)
        for hold in holds:
            experiments = replace(lanes, gains=hold.gains[:, None] * _OTHER_GAINS)
            records = self.bench.run("Running scenarios under a holding loop", experiments)
            if records.complete.all() and _comes_to_rest(experiments, records):
                break
        if not records.lengths.any():
            raise self.bench.plant_error(records.failures[0])
        return search, hold, (experiments, records)

    def _small_signals(
        self, family: Family, rest: Experiments, hold: Trial, peak: Array, first: LocalFit | None
    ) -> tuple[Excitation, Linear, float]:
        """Moves of another size are tried where the plant is not linear for these."""
        samples = int(np.clip(2 * hold.settling, *_RESPONSE))
        samples = min(samples, self.bench.longest // 2)
        lead_in = min(max(hold.lead_in, 10), self.bench.longest - samples)
        levels, best = self._levels(family, hold, peak), None
        failures: list[str] = []
        declared = self.bench.derivatives(replace(rest, samples=lead_in + 1))
        for size in dict.fromkeys((first.size if first else 1.0, *_OTHER_SIZES)):
            random = random_stream(self.scenarios.study.seed, "experiments", family.number)
            scaled = np.sign(levels) * np.maximum(size * np.abs(levels), self.scenarios.least_moves)
            excitation = Excitation(self.bench, rest, lead_in, samples, scaled, random, failures)
            steps = excitation.steps()
            moves = excitation.random_moves() if steps else None
            if not (steps and moves):
                continue
            found = realise(
                steps[0], excitation.stepped, steps[1], moves[0], hold.gains[::2], declared
            )
            if found and (not best or found.error < 0.7 * best[1].error):
                best = excitation, found, size
            if best and best[1].error < max(_LINEAR_ENOUGH, 2 * first.linear.error if first else 0):
                break
        if best:
            return best
        if failures:
            raise self.bench.plant_error(failures[0])
        raise CannotHoldError(
            "plant: no stable linear model fits its responses at the set point, at any size that "
            "was tried. If it switches or never comes to rest, give an averaged model of it."
        )

    def _levels(self, family: Family, hold: Trial, peak: Array) -> Array:
        lower, upper, _ = family.rest.limits
        assert hold.u is not None
        room = np.maximum(
            np.minimum(hold.u - lower, upper - hold.u) / 2,
            np.nan_to_num(0.02 * (upper - lower), posinf=0),
        )
        action = np.minimum(hold.gains[0] * _SMALL_MOVE * peak, room)
        return np.hstack([[-action, action], _OF_AN_EVENT * family.moves])

    def _common_run(self, family: Family, rest: Experiments, large: Run) -> Run:
        """What all scenarios have in common, or else the run at rest."""
        common = replace(family.common, gains=rest.gains, reach=rest.reach, law=rest.law)
        records = self.bench.run("Running the scenarios' common part", common)
        if records.complete.all():
            return common, records
        return large[0].lanes([0]), large[1].lanes([0])

    def _at_rest(self, rest: Experiments, large: Run, lead_in: int) -> tuple[Array, Array]:
        run = large[0].lanes([0]), large[1].lanes([0])
        if not run[1].complete.all() or len(run[1].u) < lead_in * 1.2:
            longer = replace(rest, samples=min(round(lead_in * 1.5), self.bench.longest))
            run = longer, self.bench.needed("Running to the operating point", longer)
        outputs, inputs = (x[-max(len(x) // 20, 1) :, :, 0].mean(axis=0) for x in signals(*run))
        acts = np.flatnonzero(self.scenarios.acts)
        outputs[acts] = rest.setpoint[0, 0, acts]
        return outputs, inputs


def _local(
    family: Family, linear: Linear, correction: Correction, outputs: Array, inputs: Array, run: Run
) -> LocalModel:
    measured, applied = (
        x - rest[:, None] for x, rest in zip(signals(*run), (outputs, inputs), strict=True)
    )
    residual = linear.residual(measured, applied) - explained(linear, correction, measured, applied)
    residual = residual[..., 0]
    last = residual[-max(len(residual) // 20, 1) :].mean(axis=0)
    matters = (np.abs(residual - last) > _NEGLIGIBLE * linear.output_scale).any(axis=1)
    kept = np.flatnonzero(matters)[-1] + 1 if matters.any() else 1
    nodes = linear.feedback.shape[1]
    return LocalModel(
        linear.a,
        linear.b,
        linear.c,
        linear.feedback,
        linear.delays,
        outputs,
        inputs + np.r_[np.zeros(nodes), family.base],
        family.base,
        family.rest.y_start[0],
        correction.start,
        correction.e,
        correction.span,
        np.r_[residual[:kept], last[None]],
    )


def _comes_to_rest(experiments: Experiments, records: Records) -> bool:
    errors = np.abs(records.y - experiments.setpoints)
    return bool(
        (
            errors[-max(len(errors) // 20, 1) :].max(axis=(0, 1)) <= 0.5 * errors.max(axis=(0, 1))
        ).all()
    )


def _pace_of(law: ControlLaw, fit: LocalFit) -> Array:
    """The trained proportional gain for small errors, over the holding loop's."""
    error, held = 0.01 * fit.search.probe.size, fit.hold.gains[0]
    gain = np.ravel(law.p(NUMPY, error[None]) - law.p(NUMPY, -error[None])) / (2 * error)
    return np.clip(np.divide(gain, held, out=np.ones_like(held), where=held > 0), 0.05, 20)
