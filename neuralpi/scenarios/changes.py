"""A change to a scenario, whichever way the study spells it, and what is drawn for it."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.scenarios.outages import first_spare
from neuralpi.scenarios.places import Places
from neuralpi.scenarios.series import Series
from neuralpi.study.fmu_values import Draw

Operation = Literal["add", "set", "scale"]
NEVER = 1e100
"""In s: far enough, and still finite when counted in samples."""
_RARE = 3.0
"""Standard deviations. A normal draw has no latest time, and the rare late one is counted."""


def draw_amount(amount: Any, random: np.random.Generator | None, shape: Any) -> Array:
    if not isinstance(amount, Draw):
        return np.full(shape, amount, dtype=np.float64)
    assert random
    if amount.uniform:
        return random.uniform(*amount.uniform, shape)
    mean, deviation = amount.normal or (0.0, 0.0)
    return random.normal(mean, deviation, shape)


class Outcome(NamedTuple):
    """What a change came to, with a row for each scenario."""

    time: Array
    """[scenarios, 1]"""
    chosen: Any
    """[scenarios, places]: where it acts."""
    amount: Array
    """[scenarios, places]"""


@dataclass(frozen=True, eq=False)
class Change:
    """An event, or with no `time` a value that a scenario starts with."""

    name: str
    key: str
    """Where the study asks for it."""
    kind: str
    """That of an event, or "disturbance"; at the start, "setting", "spread", "initial_output", or
    "series" for the zero that a disturbance's series is added to."""
    places: Places
    operation: Operation
    amount: Any = 1.0
    """A number, one for each place, or a `Draw`. A series or repeated draw takes its place."""
    time: float | Draw | None = None
    duration: float | None = None
    ramp: float | None = None
    count: tuple[int, int] | None = None
    """The least and the greatest number of places that are drawn. Left out, it acts at all."""
    weights: Array | None = None
    """Factors on a drawn amount. A place with none is drawn only when no other is left."""
    shared: bool = False
    series: Series | None = None
    repeated: Draw | None = None
    interval: float | None = None
    """How long each value of `repeated` holds. Left out, one sample."""
    loops: Any = None
    """The `loop_labels` of places that are lines, which keep a draw from splitting the network."""
    case: int | None = None
    """Left out, it is part of every case."""
    stream: str = ""
    """The purpose of the stream from which a validation draws it. Changes may share one."""

    @property
    def is_failure(self) -> bool:
        return self.kind in ("outage", "trip", "actuator_failure", "link_failure")

    @property
    def draws_places(self) -> bool:
        return self.count is not None and self.count[0] < len(self.places)

    @property
    def is_drawn(self) -> bool:
        drawn = (self.time, self.amount, self.repeated)
        return self.draws_places or any(isinstance(one, Draw) for one in drawn)

    @property
    def time_range(self) -> tuple[float, float]:
        """The earliest and the latest time at which it begins, but for rare draws."""
        if not isinstance(self.time, Draw):
            return (self.time or 0.0,) * 2
        mean, deviation = self.time.normal or (0.0, 0.0)
        return self.time.uniform or (mean - _RARE * deviation, mean + _RARE * deviation)

    def draw(self, random: np.random.Generator | None, count: int) -> Outcome:
        """The order and the form of these calls fix the scenarios of every stored run."""
        shape = (count, len(self.places))
        time = draw_amount(self.time or 0.0, random, (count, 1))
        if isinstance(self.time, Draw):
            time = time.clip(0, NEVER)
        chosen = np.ones(shape, dtype=bool)
        if self.count and random:
            chosen = self._choose(random, self.count, shape)
        amount = draw_amount(self.amount, random, (count, 1) if self.shared else shape)
        amount = amount if self.weights is None else amount * self.weights
        return Outcome(time, chosen, amount.repeat(shape[1], axis=1) if self.shared else amount)

    def _choose(self, random: np.random.Generator, bounds: tuple[int, int], shape: Any) -> Any:
        counts: Any = bounds[0]
        if bounds[0] < bounds[1]:
            counts = random.integers(*bounds, size=(shape[0], 1), endpoint=True)
        if not self.is_failure:
            unable = 0 if self.weights is None else self.weights == 0
            return (random.random(shape) + unable).argsort(axis=1).argsort(axis=1) < counts
        # A larger count adds to the choice of a smaller one, so that stresses can be ranked.
        order = random.permuted(np.tile(np.arange(shape[1]), (shape[0], 1)), axis=1)
        if self.kind != "outage":
            return order < counts
        if self.loops is None:
            return order.argsort(axis=1) < counts
        return first_spare(self.loops, order, counts)
