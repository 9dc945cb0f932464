"""Experiments, and the one loop that runs them, on the FMU and on its model alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.systems.law import ControlLaw
from neuralpi.tracing.ops import NUMPY

_NEVER = 2**62
_TABLES = ("setpoint", "change", "dither", "gains")


@dataclass(frozen=True, eq=False)
class Experiments:
    """Runs side by side, one to a lane.

    Tables are [samples, lanes, entries], or have one lane for all. Their last row holds for ever.
    """

    numbers: tuple[int, ...]
    """For each lane, the scenario whose parameters the plant has."""
    samples: int
    y_start: Array
    """[lanes, nodes], for a plant that takes it."""
    setpoint: Array
    change: Array
    """What is added to the variables that events move."""
    dither: Array
    """What is added to the actions."""
    gains: Array
    """[kp, ki, kd] × lanes × nodes, of the holding loop. A sample is its unit of time."""
    limits: Array
    """[lower, upper, initial action] × nodes."""
    reach: Array
    """A run is stopped once an output is further than this from its set point."""
    law: ControlLaw | None = None
    """It takes the holding loop's place."""
    frozen_from: int = _NEVER
    """The holding loop's integrators stand still from this sample on."""
    pairing: tuple[int, ...] | None = None
    """The output that each action answers, if not its own."""

    @property
    def setpoints(self) -> Array:
        return in_full(self.setpoint, self.samples, len(self.numbers))

    def lanes(self, chosen: Sequence[int]) -> "Experiments":
        tables = {name: getattr(self, name) for name in _TABLES}
        tables = {name: x[:, chosen] if x.shape[1] > 1 else x for name, x in tables.items()}
        numbers = tuple(self.numbers[lane] for lane in chosen)
        return replace(self, numbers=numbers, y_start=self.y_start[chosen], **tables)

    @classmethod
    def joined(cls, parts: Sequence["Experiments"]) -> "Experiments":
        """All lanes, with the first part's length and law."""
        tables: dict[str, Any] = {}
        for name in _TABLES:
            rows = max(len(getattr(part, name)) for part in parts)
            each = [in_full(getattr(part, name), rows, len(part.numbers)) for part in parts]
            tables[name] = np.concatenate(each, axis=1)
        return replace(
            parts[0],
            numbers=tuple(number for part in parts for number in part.numbers),
            y_start=np.concatenate([part.y_start for part in parts]),
            reach=np.max([part.reach for part in parts], axis=0),
            **tables,
        )


@dataclass(frozen=True, eq=False)
class Records:
    """[samples, lanes, entries], and NaN from where a run has ended."""

    outputs: Array
    """y, and then the watched variables."""
    u: Array
    failures: tuple[str, ...]
    """For each lane, why the plant gave up; empty if it did not."""

    @property
    def y(self) -> Array:
        return self.outputs[..., : self.u.shape[2]]

    @property
    def lengths(self) -> np.ndarray:
        return np.isfinite(self.u[..., 0]).sum(axis=0)

    @property
    def complete(self) -> np.ndarray:
        return np.isfinite(self.u[-1, :, 0])

    def lanes(self, chosen: Sequence[int]) -> "Records":
        failures = tuple(self.failures[lane] for lane in chosen)
        return Records(self.outputs[:, chosen], self.u[:, chosen], failures)

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        return cls(
            np.concatenate([part.outputs for part in parts], axis=1),
            np.concatenate([part.u for part in parts], axis=1),
            tuple(failure for part in parts for failure in part.failures),
        )


Run = tuple[Experiments, Records]


class Stepped(Protocol):
    """A plant under experiment. It need not step a lane that is in `failures`."""

    outputs: Array
    failures: dict[int, str]

    def start(self, experiments: Experiments) -> None: ...

    def step(self, sample: int, u: Array, change: Array) -> None: ...


def row(table: Array, sample: int) -> Array:
    return table[min(sample, len(table) - 1)]


def in_full(table: Array, samples: int, lanes: int) -> Array:
    rows = table[np.minimum(np.arange(samples), len(table) - 1)]
    return np.broadcast_to(rows, (samples, lanes, table.shape[2]))


@np.errstate(all="ignore")
def conduct(plant: Stepped, experiments: Experiments) -> Records:
    plant.start(experiments)
    lanes, nodes = experiments.y_start.shape
    outputs = np.full((experiments.samples, *plant.outputs.shape), np.nan)
    u = np.full((experiments.samples, lanes, nodes), np.nan)
    control = _trained(experiments) if experiments.law else _holding(experiments)
    lengths = np.full(lanes, experiments.samples)
    for sample in range(experiments.samples):
        y, setpoint = plant.outputs[:, :nodes], row(experiments.setpoint, sample)
        if not (near := np.abs(y - setpoint) <= experiments.reach).all():
            for lane in np.flatnonzero(~near.all(axis=1)).tolist():
                plant.failures.setdefault(lane, "")
        if plant.failures:
            ended = list(plant.failures)
            lengths[ended] = np.minimum(lengths[ended], sample)
            if len(ended) == lanes:
                break
        outputs[sample], u[sample] = plant.outputs, control(sample, y, setpoint)
        if sample + 1 < experiments.samples:
            plant.step(sample, u[sample], row(experiments.change, sample))
    over = np.arange(experiments.samples)[:, None] >= lengths
    outputs[over] = u[over] = np.nan
    return Records(outputs, u, tuple(plant.failures.get(lane, "") for lane in range(lanes)))


Control = Callable[[int, Array, Array], Array]


def _holding(experiments: Experiments) -> Control:
    kp, ki, kd = experiments.gains
    lower, upper, initial = experiments.limits
    integral, last = np.zeros(experiments.y_start.shape) + initial, None
    pairing = list(experiments.pairing) if experiments.pairing else slice(None)

    def control(sample: int, y: Array, setpoint: Array) -> Array:
        nonlocal integral, last
        error, y = (setpoint - y)[:, pairing], y[:, pairing].copy()
        wanted = integral + kp * error + row(experiments.dither, sample)
        if last is not None:
            wanted -= kd * (y - last)
        u, last = np.minimum(np.maximum(wanted, lower), upper), y
        if sample < experiments.frozen_from:
            growth = ki * error
            integral = integral + growth * ((wanted - u) * growth <= 0)
        return u

    return control


def _trained(experiments: Experiments) -> Control:
    law, (lower, upper, _) = experiments.law, experiments.limits
    assert law
    state = {name: np.zeros((len(experiments.numbers), p.size)) for name, p in law.states.items()}

    def control(sample: int, y: Array, setpoint: Array) -> Array:
        nonlocal state
        state, actions = law.step(NUMPY, state, {"y": y, "y_ref": setpoint})
        return np.minimum(np.maximum(actions["u"] + row(experiments.dither, sample), lower), upper)

    return control
