"""A first look at the plant: a step on each action from the start, less a run with none.

Nothing is known yet of the units, so each step grows or shrinks until its response is of use.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from cosim._identification.bench import Bench
from cosim._identification.experiments import Experiments, Records
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError

_ROUNDS = 8
_FIRST_STEP, _SHARE_OF_RANGE = 1e-3, 0.1
_SHORTEST = 12
"""Samples. A response that ends sooner says too little."""
_STAGE = "Probing the plant"
RUNAWAY = 1e6


@dataclass(frozen=True)
class Wiring:
    """For each action, the output that it answers, and 1 or −1 as it raises or lowers that."""

    pairing: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def plain(cls, nodes: int) -> "Wiring":
        return cls(tuple(range(nodes)), (1,) * nodes)


@dataclass(frozen=True, eq=False)
class Probe:
    steps: Array
    """[samples, outputs, actions], for each unit of the action. NaN once a run has ended."""
    size: Array
    """Of each output, in its unit: a move that is large for this plant."""
    noise: Array
    reach: Array
    """How far an output may stray before a run is given up."""
    acts: np.ndarray

    def readings(self) -> list[tuple[Wiring, Array]]:
        """Over a long and over a short time: the best wiring, and the relative gain array."""
        active = np.flatnonzero(self.acts)
        steps = self.steps[:, active][:, :, active]
        steps = steps[: np.isfinite(steps).all(axis=(1, 2)).sum()]
        found = []
        for rate in (3 / len(steps), min(30 / len(steps), 0.5)):
            gain = np.tensordot(np.exp(-rate * np.arange(len(steps))), steps, axes=1)
            relative, pairing, signs = (
                np.eye(len(self.acts)),
                *map(np.array, _plain(len(self.acts))),
            )
            relative[np.ix_(active, active)] = among = relative_gains(gain)
            best = best_pairing(among)
            pairing[active] = active[best]
            signs[active] = np.where(gain[best, np.arange(len(best))] < 0, -1, 1)
            found.append((Wiring(tuple(pairing.tolist()), tuple(signs.tolist())), relative))
        return found


def _plain(nodes: int) -> tuple[range, list[int]]:
    return range(nodes), [1] * nodes


def relative_gains(gain: Array) -> Array:
    """Bristol's array, which no unit changes."""
    for axis in (0, 1):
        gain = gain / (np.abs(gain).max(axis=axis, keepdims=True) + 1e-300)
    return gain * np.linalg.pinv(gain, rcond=1e-9).T


def best_pairing(relative: Array) -> np.ndarray:
    """For each action the output whose relative gain is positive and near 1. A tie changes none."""
    distance = np.abs(np.log(np.maximum(relative, 1e-12)))
    return linear_sum_assignment(distance.T - 0.1 * np.eye(len(relative)))[1]


def probe(
    bench: Bench, rest: Experiments, acts: np.ndarray, least_size: float, names: list[str]
) -> Probe:
    """`rest` is one run with no feedback. `least_size` serves where all outputs are and stay 0."""
    lower, upper, initial = rest.limits
    setpoint, nodes, active = rest.setpoint[0, 0], len(acts), np.flatnonzero(acts)
    first = bench.needed(_STAGE, replace(rest, samples=2)).y[0, 0]
    size = np.maximum(np.abs(setpoint - first), 0.2 * np.abs(setpoint))
    reach = np.where(size > 0, 2 * np.abs(setpoint - first) + 0.6 * np.abs(setpoint), np.inf)
    size = np.where(size > 0, size, size.max() or least_size)
    reach = np.minimum(reach, RUNAWAY * size)
    direction = np.where(upper - initial >= initial - lower, 1.0, -1.0)
    room = np.maximum(upper - initial, initial - lower)
    steps = np.where(
        np.isfinite(room), _SHARE_OF_RANGE * room, _FIRST_STEP * np.fmax(abs(initial), 1)
    )
    lanes = rest.lanes([0] * (len(active) + 2))
    for _ in range(_ROUNDS):
        dither = np.r_[np.zeros((2, nodes)), np.diag(steps * direction)[active]]
        records = bench.run(_STAGE, replace(lanes, dither=dither[None], reach=reach), cut=True)
        lengths, responses = records.lengths, records.y[:, 2:] - records.y[:, :1]
        noise = np.sqrt(np.nan_to_num(records.y[:, 1] - records.y[:, 0]).var(axis=0))
        if lengths[0] < _SHORTEST and not records.failures[0] and (reach < RUNAWAY * size).any():
            reach = RUNAWAY * size
            continue
        _refuse_early_end(bench, records)
        wanted = np.maximum(0.1 * size, 100 * noise)
        moved = np.nan_to_num(np.abs(responses) / wanted).max(axis=(0, 2))
        factors = np.where(moved < 0.1, np.minimum(0.5 / (moved + 1e-300), 1e3), 1.0)
        factors[lengths[2:] < min(lengths[0], _SHORTEST)] = 0.03
        tried, steps = steps[active], steps.copy()
        steps[active] = np.minimum(tried * factors, room[active])
        if (steps[active] == tried).all():
            break
    if deaf := [names[j] for j in active[moved == 0]]:
        if cause := next(filter(None, records.failures), None):
            raise bench.plant_error(cause)
        raise InputError(
            f"plant.inputs: no output answers a step of '{deaf[0]}', of up to "
            f"{tried[moved == 0][0]:.3g}, within {lengths[0]:,} samples. Name another input, "
            "set what enables this one in plant.parameters, or lengthen controller.sample_time."
        )
    per_unit = np.zeros((rest.samples, nodes, nodes))
    per_unit[:, :, active] = responses.transpose(0, 2, 1) / (tried * direction[active])
    return Probe(per_unit, size, noise, reach, acts)


def _refuse_early_end(bench: Bench, records: Records) -> None:
    if records.lengths[0] > 2:
        return
    if records.failures[0]:
        raise bench.plant_error(records.failures[0])
    raise InputError(
        "controller.sample_time: left alone, the plant runs away within two samples, so no "
        "controller can hold it. Shorten the sample time."
    )
