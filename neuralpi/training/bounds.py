"""The slopes that the sampled loop can bear, and those at which training starts.

Both come from the plant's linearisation at the set point, through each node's ultimate gain and
frequency.
"""

from dataclasses import dataclass

import numpy as np

from neuralpi.analysis.operating_points import working_point
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.study.training import Training
from neuralpi.systems.linear import Linearization, linearize
from neuralpi.systems.plant import PlantModel
from neuralpi.tracing.ops import Signal
from neuralpi.training.response import NodeResponses

_START_RADIANS = 40.0
"""The first loop has a bandwidth of at most this many radians in the cost's horizon."""
_LEAST_SHARE = 1e-2
_MOST_STATES_TOGETHER = 500
_NEUTRAL = 1e-7
"""Angles, gaps and the shares of integrators may rest anywhere: their modes are at one."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """One value for each node."""

    p_cap: Array
    r_cap: Array
    damping: Array
    latency: Array
    """In s, from a change of the output to the answer of the actuator."""
    p_start: Array
    r_start: Array


def slope_bounds(
    plant: PlantModel, setpoint: Signal, config: Training, delay: int, steps: int
) -> Bounds:
    """For measurements that are `delay` samples late, and a cost over this many samples."""
    dt, linear = plant.sample_time, _linearized(plant, setpoint)
    responses = NodeResponses(plant, linear)
    _refuse_wrong_sign(linear, responses, steps)
    z = responses.circle()[:, None]
    inverse = z**delay / responses.at(z[:, 0])
    ultimate, radians = _first_crossing(inverse, np.angle(z))
    # An undamped mode that is too quick for the sample time bears no gain at all.
    ultimate = np.maximum(ultimate, _LEAST_SHARE * np.median(np.abs(inverse[-len(z) // 10 :]), 0))
    ultimate *= _stable_factor(
        linear, delay, ultimate * 0.99, 0.0, np.geomspace(1, _LEAST_SHARE, 45)
    )
    p = ultimate / config.gain_margin
    r = _first_crossing((inverse + p) * (z - 1) / dt, np.angle(z))[0]
    # As if each node were a mass and a damper behind a delay, which oscillates at that frequency.
    latency = (np.pi / (2 * radians) + 0.5) * dt
    inertia, damping = ultimate * dt / (2 * np.sin(radians / 2)), np.maximum(inverse[0].real, 0)
    bandwidth = np.minimum(_START_RADIANS / (steps * dt), 0.5 / latency)
    kp = np.minimum(bandwidth * np.minimum(inertia, np.median(inertia)), p / 2)
    ki = np.minimum(kp * np.minimum(bandwidth, (kp + damping) / inertia) / 5, r / 2)
    # A plant that is unstable alone needs more gain than that, and one with resonances less.
    factors = [f for k in range(8) for f in (1.5**k, 1.5**-k) if (f * kp < p).all()]
    factor = _stable_factor(linear, delay, kp, ki * dt, np.array(factors))
    return Bounds(p, r, damping, latency, factor * kp, np.minimum(factor * ki, r / 2))


def _linearized(plant: PlantModel, setpoint: Signal) -> Linearization:
    with np.errstate(all="ignore"):
        linear = linearize(plant, *working_point(plant, setpoint), ["u"], ["y"])
    if not all(np.isfinite(x).all() for x in (linear.a.data, linear.b.data, linear.next_state)):
        raise InputError("The plant's state is not finite after one sample. Raise its substeps.")
    return linear


def _refuse_wrong_sign(linear: Linearization, responses: NodeResponses, steps: int) -> None:
    """An output may answer late, or the wrong way at first, if it rises in the end."""
    in_the_end = responses.at(np.array([responses.growth * (1 + 1 / steps)]))[0].real
    if (wrong := np.flatnonzero(((linear.c @ linear.b).diagonal() <= 0) & (in_the_end <= 0))).size:
        raise InputError(
            f"The output of node {wrong[0] + 1} does not rise with its action, as the method "
            "needs. Change the sign or order of the plant's actions, or raise its substeps."
        )


def _first_crossing(inverse: np.ndarray, radians: Array) -> tuple[Array, Array]:
    """The least k for which k + `inverse`, a row for each frequency, passes zero; and where."""
    before, after = inverse[:-1], inverse[1:]
    crosses = before.imag * after.imag < 0
    share = before.imag / np.where(crosses, before.imag - after.imag, 1.0)
    gains = -(before.real + share * (after.real - before.real))
    gains = np.vstack([np.where(crosses & (gains > 0), gains, np.inf), np.abs(inverse[-1:])])
    places = np.vstack(
        [radians[:-1] + share * np.diff(radians, axis=0), np.full_like(gains[:1], np.pi)]
    )
    least, nodes = gains.argmin(axis=0), np.arange(gains.shape[1])
    return gains[least, nodes], np.nan_to_num(places[least, nodes], nan=np.pi)


def _stable_factor(
    linear: Linearization, delay: int, kp: Array, ki: Array | float, factors: Array
) -> float:
    """The first factor on all nodes' gains at which they are stable together; else one."""
    states, nodes = linear.b.shape
    size = states + (delay + 1) * nodes
    if size > _MOST_STATES_TOGETHER:
        return 1.0
    # The plant's states, then the integrators, then the outputs in transit.
    unit = np.eye(size)
    x, s, in_transit = np.split(unit, [states, states + nodes])
    line = np.vstack([linear.c @ x, in_transit])
    error = -line[-nodes:]
    for factor in factors:
        u = factor * (kp[:, None] * error + np.reshape(ki, (-1, 1)) * s)
        step = np.vstack([linear.a @ x + linear.b @ u, s + error * np.any(ki), line[:-nodes]])
        if np.abs(np.linalg.eigvals(step)).max() < 1 + _NEUTRAL:
            return float(factor)
    return 1.0
