"""What is added to an FMU's variables as time goes on, for a batch of scenarios.

An effect changes only at samples, and returns the very same array until it does.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

import numpy as np

from cosim._fmu.clock import Clock, exact
from cosim._fmu.series import Series
from cosim._fmu.starts import draw
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.study.fmu_disturbances import RampDisturbance, RandomDisturbance, StepDisturbance

_NOTHING = np.zeros((1, 1))
_DRAWS_AT_ONCE = 64
_NEVER = 1e100
"""In s: far enough, and still finite when counted in samples."""


class Effect(Protocol):
    def at(self, sample: int) -> Array:
        """[lanes, variables], or what broadcasts to it. Samples are asked for in order."""


class Step:
    """`size` from the sample `first` until just before `last`; these are [lanes, 1] or numbers."""

    def __init__(self, size: Array, first: Array | float, last: Array | float = math.inf) -> None:
        self._size, self._first, self._last = size, first, last
        self._changes = sorted({*np.ravel(first).tolist(), *np.ravel(last).tolist(), math.inf})
        self._value = _NOTHING

    def at(self, sample: int) -> Array:
        if sample >= self._changes[0]:
            self._changes = [change for change in self._changes if change > sample]
            is_on = (sample >= self._first) & (sample < self._last)
            self._value = np.where(is_on, self._size, 0.0)
        return self._value


class Ramp:
    def __init__(self, size: Array, start: Array, duration: float, clock: Clock) -> None:
        self._size, self._start, self._duration, self._clock = size, start, duration, clock
        self._begin, self._end = float(start.min()), float(start.max()) + duration

    def at(self, sample: int) -> Array:
        time = self._clock.time(sample)
        if time <= self._begin:
            return _NOTHING
        if time > self._end:
            return self._size
        # Each lane's value must not depend on which others share its batch, to the last bit.
        risen = self._size * np.clip((time - self._start) / self._duration, 0.0, 1.0)
        return np.where(time > self._start + self._duration, self._size, risen)


class Noise:
    """Values that are drawn in order from each scenario's own stream, a few at a time."""

    def __init__(
        self,
        config: RandomDisturbance,
        streams: Sequence[np.random.Generator],
        count: int,
        clock: Clock,
    ) -> None:
        self._config, self._streams, self._count = config, streams, count
        self._first = first_sample_at(config.time, float(clock.sample_time))
        self._last = _end_sample(config.time, config.duration, clock)
        self._draws_per_sample = Fraction(1)
        if config.interval:
            self._draws_per_sample = min(clock.sample_time / exact(config.interval), Fraction(1))
        self._drawn, self._values = 0, [_NOTHING]

    def at(self, sample: int) -> Array:
        if not self._first <= sample < self._last:
            return _NOTHING
        index = math.floor((sample - self._first) * self._draws_per_sample)
        while index >= self._drawn:
            shape = (_DRAWS_AT_ONCE, self._count)
            each = [draw(self._config.size, random, shape) for random in self._streams]
            self._values = list(np.stack(each, axis=1))
            self._drawn += _DRAWS_AT_ONCE
        return self._values[index % _DRAWS_AT_ONCE]


class Playback:
    def __init__(self, series: Series, clock: Clock) -> None:
        self._series, self._clock = series, clock
        self._value = _NOTHING

    def at(self, sample: int) -> Array:
        if (value := self._series.at(self._clock.time(sample))) != self._value[0, 0]:
            self._value = np.full((1, 1), value)
        return self._value


def drawn_effect(
    config: StepDisturbance | RampDisturbance | RandomDisturbance,
    streams: Sequence[np.random.Generator],
    count: int,
    clock: Clock,
) -> Effect:
    """The disturbance on `count` variables, with a stream for each lane."""
    if isinstance(config, RandomDisturbance):
        return Noise(config, streams, count, clock)
    times = [float(np.clip(draw(config.time, random, ()), 0, _NEVER)) for random in streams]
    size = np.array([draw(config.size, random, count) for random in streams])
    if isinstance(config, RampDisturbance):
        return Ramp(size, np.array(times)[:, None], config.duration, clock)
    first = [[first_sample_at(time, float(clock.sample_time))] for time in times]
    last = [[_end_sample(time, config.duration, clock)] for time in times]
    return Step(size, np.array(first, dtype=float), np.array(last, dtype=float))


def _end_sample(time: float, duration: float | None, clock: Clock) -> float:
    """A disturbance that is shorter than a sample lasts for one, rather than being lost."""
    sample_time = float(clock.sample_time)
    if duration is None or duration > _NEVER:
        return math.inf
    first = first_sample_at(time, sample_time)
    return max(first_sample_at(time + duration, sample_time), first + 1)
