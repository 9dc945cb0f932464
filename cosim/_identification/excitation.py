"""What is done to the held plant: steps, random moves about its rest, and large moves."""

from dataclasses import dataclass, field, replace

import numpy as np

from cosim._identification.bench import Bench
from cosim._identification.correction import Runs
from cosim._identification.experiments import Experiments, Records, in_full
from cosim._identification.realisation import Responses
from neuralpi.common.arrays import Array

_HELD_OUT_PAIRS = 2
_LARGE_RUNS, _LARGE_HELD_OUT = 12, 3
_LEVELS = 3
_LONGEST_LEVEL, _LONGEST_START = 400, 1500


@dataclass(frozen=True, eq=False)
class Excitation:
    bench: Bench
    rest: Experiments
    """One run at the set point under the holding loop, with no events."""
    lead_in: int
    samples: int
    """For a response to die away."""
    levels: Array
    """[lower, upper] × inputs: the small moves of the actions and of the variables of events."""
    random: np.random.Generator
    failures: list[str] = field(default_factory=list)
    """Why the plant gave up, in pairs of runs."""

    @property
    def stepped(self) -> np.ndarray:
        return np.flatnonzero(self.levels[1] > self.levels[0])

    def steps(self) -> tuple[Responses, Array] | None:
        """A pair of runs for each input, and the noise of each output before the step."""
        moves = self.levels[:, None] * np.eye(self.levels.shape[1])[self.stepped]
        return self._pairs("Measuring step responses", moves[:, None])

    def random_moves(self) -> tuple[Responses, Array] | None:
        """All inputs at once, switched after one sample as well as after many."""
        shape = (_HELD_OUT_PAIRS, self.levels.shape[1])
        high = _switching(self.random, self.samples, shape, self.samples // 4) > 0
        moves = [np.where(high == side, *self.levels[::-1]) for side in (False, True)]
        return self._pairs(
            "Measuring held-out responses", np.array(moves) / np.sqrt(shape[1]).clip(max=2)
        )

    def _pairs(self, stage: str, moves: Array) -> tuple[Responses, Array] | None:
        """`moves` is [2, samples, pairs, inputs]. Two runs differ by nothing even, so by no square.

        None if the plant does not bear these moves.
        """
        lead, pairs, nodes = self.lead_in, moves.shape[2], self.rest.y_start.shape[1]
        table = np.pad(np.concatenate(list(moves), axis=1), ((lead, 0), (0, 0), (0, 0)))
        experiments = replace(
            self.rest.lanes([0] * 2 * pairs),
            samples=lead + self.samples,
            dither=table[..., :nodes],
            change=self.rest.change + table[..., nodes:],
            frozen_from=lead,
        )
        records = self.bench.run(stage, experiments)
        if not records.complete.all():
            self.failures.extend(filter(None, records.failures))
            return None
        outputs, inputs = (x[..., pairs:] - x[..., :pairs] for x in signals(experiments, records))
        noise = np.abs(outputs[lead // 2 : lead + 1]).max(axis=(0, 2))
        return Responses(outputs[lead:], inputs[lead:]), noise

    def large_moves(
        self, scenarios: Experiments, away: Array, reach: Array
    ) -> tuple[Experiments, Records]:
        """Set points and events as in `scenarios`, in a new order, and with the actions shaken.

        Some set points lie up to `away` from there, where the plant starts. Run 0 is `rest`.
        """
        random, lanes, nodes = self.random, _LARGE_RUNS, len(away)
        start, level = min(self.lead_in, _LONGEST_START), min(self.samples, _LONGEST_LEVEL)
        samples = min(start + _LEVELS * level, self.bench.longest)
        part = np.clip((np.arange(samples) - start) // level + 1, 0, _LEVELS)
        which = random.integers(len(scenarios.numbers), size=(_LEVELS + 1, lanes))
        when = (
            random.integers(scenarios.samples, size=which.shape)
            * (np.arange(_LEVELS + 1) > 0)[:, None]
        )
        setpoint, change = (
            in_full(table, scenarios.samples, len(scenarios.numbers))[when, which]
            for table in (scenarios.setpoint, scenarios.change)
        )
        shares = random.uniform(-0.1, 0.8, which.shape) * (random.random(which.shape) < 0.4)
        setpoint = setpoint + shares[..., None] * away
        shaking = _switching(random, samples, (lanes, nodes), level // 2) * self.levels[1, :nodes]
        gains = self.rest.gains * random.uniform(0.6, 1.0, (1, lanes, nodes))

        def after_rest(rest: Array, table: Array) -> Array:
            return np.concatenate([in_full(rest, len(table), 1), table], axis=1)

        experiments = replace(
            self.rest.lanes([0] * (lanes + 1)),
            samples=samples,
            y_start=np.r_[self.rest.y_start, scenarios.y_start[-lanes:]],
            setpoint=after_rest(self.rest.setpoint, setpoint[part]),
            change=after_rest(self.rest.change, change[part]),
            dither=after_rest(self.rest.dither, shaking * np.geomspace(0.5, 8, lanes)[:, None]),
            gains=after_rest(self.rest.gains, gains),
            reach=reach,
        )
        return experiments, self.bench.run("Measuring large moves", experiments)


def signals(experiments: Experiments, records: Records) -> tuple[Array, Array]:
    """The outputs and the inputs, [samples, entries, runs]."""
    change = in_full(experiments.change, *records.u.shape[:2])
    inputs = np.concatenate([records.u, change], axis=2)
    return records.outputs.transpose(0, 2, 1), inputs.transpose(0, 2, 1)


def as_runs(parts: list[tuple[Experiments, Records]], outputs: Array, inputs: Array) -> Runs:
    """Counted from these values at rest. Every fourth run is held out."""
    samples = parts[0][0].samples
    pairs = [[_with_length(x, samples) for x in signals(*part)] for part in parts]
    measured, applied = (np.concatenate(each, axis=2) for each in zip(*pairs, strict=True))
    valid = np.isfinite(measured).all(axis=1)
    starts = np.concatenate([experiments.y_start for experiments, _ in parts]).T
    held_out = np.arange(valid.shape[1]) % (_LARGE_RUNS // _LARGE_HELD_OUT) == 2
    measured, applied = (
        np.where(valid[:, None], x - rest[:, None], 0.0)
        for x, rest in ((measured, outputs), (applied, inputs))
    )
    return Runs(measured, applied, starts, valid & valid[:, :1], held_out)


def _with_length(series: Array, samples: int) -> Array:
    missing = ((0, max(samples - len(series), 0)), (0, 0), (0, 0))
    return np.pad(series[:samples], missing, constant_values=np.nan)


def _switching(random: np.random.Generator, samples: int, shape: tuple, longest: int) -> Array:
    """−1 or 1, held for times whose logarithm is uniform."""
    holds = np.exp(random.uniform(0, np.log(max(longest, 2)), (int(np.prod(shape)), samples)))
    each = [np.searchsorted(row.cumsum(), np.arange(samples)) for row in holds]
    flips = np.transpose(each) + random.integers(2, size=len(holds))
    return (2.0 * (flips % 2) - 1).reshape(samples, *shape)
