"""The signs of a plainly bad loop, which need no threshold: every figure here is a ratio.

A sound loop under a moving load also swings, and its error may grow for a while. So a node that
looks ill is compared with the same scenario in open loop, as an engineer puts a loop in manual to
learn whether an oscillation is the loop's own. docs/validation.md states the rules.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from cosim._loop.gauge import Gauge
from cosim._loop.job import Job
from cosim._loop.master import Samples
from neuralpi.common.arrays import Array
from neuralpi.systems.dispatch import action_range
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.untrained import untrained_law

RULES = ("swinging", "growing_error", "offset")
_PARTS, _LATE = 8, ("third", "fourth")
_FLIPS_BY_CHANCE = 32
"""In a run of fewer samples, noise may flip an action at nearly each."""
RESOLUTION = 3e-7
"""Relative to an output, a few steps of float32: a smaller error may be rounding alone."""
_AMPLIFICATION = 4.0
"""No sound loop amplifies what disturbs it by this much; a usual design keeps under 2."""
_SWING, _SUSTAINED, _FLIPPING = 0.1, 0.75, 0.75
_CYCLE = 2.0
"""Travel, in units of the range."""
_NO_BETTER = 0.9
"""A loop that leaves this share of the error which there is with no control achieves nothing."""

Mask = Any
OpenLoop = Callable[[Mask, Array], "Symptoms"]
"""Runs the chosen lanes again with these actions held from the start."""


class Symptoms:
    """Figures of the error and the action in the parts of a run, [lanes, nodes] each."""

    def __init__(self, job: Job, lanes: int) -> None:
        self._job, self._shape, end = job, (lanes, job.nodes), job.samples
        ends = [end * part // _PARTS for part in range(_PARTS + 1)]
        windows = {"all": (0, end), "half": (ends[4], end), "third": (ends[4], ends[6])}
        windows |= {"fourth": (ends[6], end)} | dict(enumerate(pairwise(ends)))  # type: ignore[arg-type]
        wanted: dict[tuple[str, str], Any] = {
            ("e", "peak"): range(_PARTS),
            ("e", "noise"): _LATE,
            ("bend", "rms"): _LATE,
            ("y", "peak"): ["half"],
            **{("e", metric): _LATE for metric in ("min", "max")},
            **{("w", metric): ["fourth"] for metric in ("min", "max")},
            **{("u", metric): ["all", "third", "fourth"] for metric in ("min", "max")},
            **{(signal, metric): ["half"] for signal in "eu" for metric in ("travel", "mean")},
        }
        self._gauges = {
            (signal, metric, part): Gauge(metric, *windows[part])
            for (signal, metric), parts in wanted.items()
            for part in parts
            if end >= _PARTS // 2
        }
        self._half, self._recent = ends[4], np.zeros((2, *self._shape))

    def add(self, block: Samples, error: Array) -> None:
        signals = {"e": error, "u": block.u, "w": block.w, "y": block.y, "bend": error}
        if block.first + len(error) > self._half - 2:
            # A second difference shows an oscillation, and hardly any drift.
            joined = np.concatenate([self._recent, error])
            self._recent, signals["bend"] = joined[-2:], np.diff(joined, 2, axis=0)
        for (signal, _, _), gauge in self._gauges.items():
            gauge.add(block.first, signals[signal])

    def diagnose(
        self, completed: Mask, last_change: Array, noise: float, open_loop: OpenLoop | None
    ) -> dict[str, Array]:
        """For each rule and lane, at how many nodes it fires. `noise` is on the measurements."""
        if not self._gauges:
            return {}
        with np.errstate(all="ignore"):
            fired = self._fired(completed[:, None], last_change[:, None], noise, open_loop)
        return {rule: nodes.sum(axis=1) for rule, nodes in zip(RULES, fired, strict=True)}

    def _fired(
        self, completed: Mask, last_change: Array, noise: float, open_loop: OpenLoop | None
    ) -> tuple[Mask, Mask, Mask]:
        peaks, is_moved = self._peaks(), last_change > self._half
        rounding = RESOLUTION * self._of("y", "peak")
        law = untrained_law(self._job.study, self._job.nodes)
        ignored = np.max(self._job.study.conditions.bias)  # what no controller can see
        ignored = ignored + (0.0 if law.dead_band is None else law.dead_band)
        # An error rests at the edge of a dead band, and creeps there from outside.
        shows = completed & (peaks[6:].max(axis=0) > rounding + 2 * ignored)
        swings, flips = self._swings()
        grows = shows & (_grows(peaks[4:]) | _grows(np.fmax(peaks[::2], peaks[1::2])))
        rings = grows & (self._of("e", "travel") >= 2 * _CYCLE * self._range("e", "half"))
        swinging = shows & flips
        # Among many scenarios, a random load mimics a few steady ratios by chance.
        growing = shows & np.where(is_moved, _multiplies(peaks[2:], 4), _multiplies(peaks[3:], 1.5))
        integrates = self._job.integrates
        is_stuck, pushes = (shows & mask for mask in self._stuck(peaks, law))
        offset = is_stuck & (integrates and not self._allows_offset)
        if open_loop is None:
            return swinging, growing, offset
        lanes = (shows & (swings | rings) & ~swinging & self._exceeds(0, 0, noise)).any(axis=1)
        if lanes.any():
            held = open_loop(lanes, self._of("u", "mean")[lanes])
            own = self._is_own(held, lanes, is_moved, noise)
            swinging, growing = swinging | (shows & swings & own), growing | (rings & own)
        # An error that is back at about its largest. A moving load excuses much, but not all.
        runs_away = grows & ~growing & (peaks[-1] >= peaks.max(axis=0) / 2)
        stays_off = shows & self._stays_off(peaks)
        if (lanes := (runs_away | stays_off | pushes).any(axis=1)).any():
            alone = open_loop(lanes, np.tile(self._job.initial_action, (lanes.sum(), 1)))
            greatest = alone._peaks()[4:].max(axis=0).max(axis=1, keepdims=True)
            greatest = _among(lanes, greatest)
            beyond = _AMPLIFICATION**2 * (greatest + noise)
            growing |= runs_away & (peaks[-1] >= np.where(is_moved, beyond, _NO_BETTER * greatest))
            left = np.abs(alone._of("e", "mean"))
            # Droop spreads one node's error over its neighbours.
            if not integrates:
                left = left.max(axis=1, keepdims=True)
            beyond = np.abs(self._of("e", "mean")) - ignored
            stays_off &= beyond > 0
            offset |= stays_off & (beyond >= _NO_BETTER * (_among(lanes, left) - ignored))
            # No threshold excuses an action that does harm with all its might.
            offset |= pushes & (peaks[-1] >= 2 * (greatest + noise))
            # An integrator also winds on under a load that drifts, which the open loop shows.
            drift = _among(lanes, alone._range("e", "half").max(axis=1, keepdims=True))
            winds = (
                integrates & ~is_moved & (self._range("u", "half") >= self._range("u", "all") / 4)
            )
            offset |= (
                stays_off & winds & (peaks[-1] >= _NO_BETTER * peaks[4]) & (beyond > 4 * drift)
            )
        return swinging, growing, offset

    def _swings(self) -> tuple[Mask, Mask]:
        """Where the action keeps going to and fro, and where it does so at nearly every sample."""
        whole, travel = self._range("u", "all"), self._of("u", "travel")
        if self._job.plant.info.signals.action_unit:  # else the nodes' units may differ
            whole = whole.max(axis=1, keepdims=True)
        third, fourth = self._range("u", "third"), self._range("u", "fourth")
        late = self._range("u", "half")
        swings = (np.fmin(third, fourth) > _SWING * whole) & (fourth >= _SUSTAINED * third)
        swings &= travel >= _CYCLE * late
        flips = swings & (travel >= _FLIPPING * late * (self._job.samples - self._half))
        flips &= self._job.samples >= _FLIPS_BY_CHANCE
        # Edge feedback alone is a spring with no damper, and how it rings is judged by `agreement`.
        return swings & self._job.seeks_setpoint, flips

    def _stays_off(self, peaks: Array) -> Mask:
        """Where the error keeps its sign and much of its size, in a study that allows no offset."""
        if not self._job.seeks_setpoint or self._allows_offset:
            return False
        low, high = self._extremes("e", "half")
        return np.fmax(low, -high) >= peaks.max(axis=0) / 4

    @property
    def _allows_offset(self) -> bool:
        return self._job.study.validation.sets("max_final_error")

    def _stuck(self, peaks: Array, law: ControlLaw) -> tuple[Mask, Mask]:
        """Where an error stays while its action rests on a limit; and where that is not idling."""
        low, high = self._extremes("e", "fourth")
        stays = (np.fmax(low, -high) >= peaks.max(axis=0) / 4) & self._job.seeks_setpoint
        stays &= peaks[-1] >= _NO_BETTER * peaks[-2]
        (least, most), (lower, upper) = self._extremes("w", "fourth"), action_range(law)
        on_limit = np.isclose(least, upper, 1e-6, 0) | np.isclose(most, lower, 1e-6, 0)
        is_stuck = stays & on_limit & (lower < upper)
        return is_stuck, is_stuck & ~np.isclose(least, self._job.initial_action, 1e-6, 0)

    def _is_own(self, held: "Symptoms", lanes: Mask, is_moved: Mask, noise: float) -> Mask:
        """Where the error moves far more than it does with the action held still."""
        # The last quarter may still answer an event that came just before it.
        spread, bend = (
            _among(
                lanes,
                np.fmax(*(held._of(signal, metric, part) for part in _LATE)).max(
                    axis=1, keepdims=True
                ),
            )
            for signal, metric in (("e", "noise"), ("bend", "rms"))
        )
        # A plant that cannot be left in open loop says nothing, so the study must say what moves.
        peaks = held._peaks()
        is_unstable = _multiplies(peaks[3:], 1.5).any(axis=1) | np.isnan(held._of("e", "mean")).any(
            axis=1
        )
        return np.where(
            _among(lanes, is_unstable[:, None]) == 1, ~is_moved, self._exceeds(spread, bend, noise)
        )

    def _exceeds(self, spread: Any, bend: Any, noise: float) -> Mask:
        """The second difference of white noise has six times its variance."""
        return (self._of("e", "noise", "fourth") > _AMPLIFICATION * np.hypot(spread, noise)) | (
            self._of("bend", "rms", "fourth") > _AMPLIFICATION * np.hypot(bend, 6**0.5 * noise)
        )

    def _of(self, signal: str, metric: str, part: str | int = "half") -> Array:
        return self._gauges[signal, metric, part].value(self._shape)

    def _peaks(self) -> Array:
        return np.array([self._of("e", "peak", part) for part in range(_PARTS)])

    def _extremes(self, signal: str, part: str) -> tuple[Array, Array]:
        parts = _LATE if part == "half" else [part]
        low, high = ([self._of(signal, side, one) for one in parts] for side in ("min", "max"))
        return np.min(low, axis=0), np.max(high, axis=0)

    def _range(self, signal: str, part: str) -> Array:
        low, high = self._extremes(signal, part)
        return high - low


def _grows(peaks: Array) -> Mask:
    """Whether four successive peaks rise, by half in all, and show no sign of levelling off."""
    rises = np.diff(peaks, axis=0)
    return (rises > 0).all(axis=0) & (peaks[-1] >= 1.5 * peaks[0]) & (rises[-1] >= 0.8 * rises[0])


def _multiplies(peaks: Array, least: float) -> Mask:
    """Whether successive peaks grow exponentially, as a mode does and no power of time."""
    rises = np.diff(peaks, axis=0)
    rates = np.diff(np.log(rises), axis=0)
    slowest = rates.min(axis=0)
    return (
        (slowest >= 0.05) & (rates.max(axis=0) <= 1.25 * slowest) & (peaks[-1] >= least * peaks[0])
    )


def _among(lanes: Mask, values: Array) -> Array:
    """The values of the chosen lanes, with NaN for the others."""
    spread = np.full((len(lanes), values.shape[1]), np.nan)
    spread[lanes] = values
    return spread
