"""The slopes that the sampled loop can bear, and those at which training starts."""

from dataclasses import dataclass

import numpy as np
import torch

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.study.schema import Study
from neuralpi.systems.network import SampledNetwork
from neuralpi.training.plants import Model
from neuralpi.training.tensors import TORCH

_START_RADIANS = 40.0
"""The first loop has a bandwidth of at most this many radians in the cost's horizon."""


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


def slope_bounds(study: Study, model: Model) -> Bounds:
    config, dt = study.training, study.controller.sample_time
    if isinstance(model.sampled, SampledNetwork):
        network = model.sampled
    else:
        network = _first_order_likeness(model)
    inertia, damping = dt / network.gain, (1 - network.decay) / network.gain
    p = _ultimate_gain(network, config.delay) / config.gain_margin
    lag = 0.0 if network.lag_decay is None else dt * network.lag_decay / (1 - network.lag_decay)
    latency = np.full(model.nodes, (config.delay + 1) * dt) + lag
    bandwidth = np.minimum(_START_RADIANS / (study.cost.steps * dt), 0.5 / latency)
    kp = np.minimum(bandwidth * np.minimum(inertia, np.median(inertia)), p / 2)
    ki = kp * np.minimum(bandwidth, (kp + damping) / inertia) / 5
    # An integrator is a spring, and a late spring is a negative damper of stiffness times latency.
    return Bounds(p, (damping + p) / (2 * latency), damping, latency, kp, ki)


def _ultimate_gain(network: SampledNetwork, delay: int) -> Array:
    """The proportional gain at which each node, alone and with this delay, starts to oscillate.

    The least is taken over a free node, one whose neighbours stand still, and one whose
    neighbours swing against it.
    """
    z = np.exp(1j * np.geomspace(1e-4, np.pi * (1 - 1e-9), 400))[:, None]
    actuator = z**-delay
    if network.lag_decay is not None and network.lag_mean is not None:
        behind = (1 - network.lag_decay) / (z - network.lag_decay)
        actuator = actuator * (1 - network.lag_mean + network.lag_mean * behind)
    stiffness = np.zeros_like(network.gain)
    if network.coupling is not None:
        stiffness = 2 * network.half_drift * (abs(network.graph.incidence) @ network.coupling)
    node = (z - network.decay) / network.gain
    free, *held = (
        _first_crossing((node + share * stiffness * z / (z - 1)) / actuator) for share in range(3)
    )
    # An undamped mode that is too quick for the sample time bears no gain at all.
    return np.maximum(np.minimum.reduce([free, *held]), 1e-2 * free)


def _first_crossing(inverse: np.ndarray) -> Array:
    """The least k for which k + `inverse`, a row for each frequency, passes through zero."""
    before, after = inverse[:-1], inverse[1:]
    crosses = before.imag * after.imag < 0
    share = before.imag / np.where(crosses, before.imag - after.imag, 1.0)
    gains = -(before.real + share * (after.real - before.real))
    least = np.where(crosses & (gains > 0), gains, np.inf).min(axis=0)
    return np.minimum(least, np.abs(inverse[-1]))


def _first_order_likeness(model: Model) -> SampledNetwork:
    """Uncoupled nodes that answer an action as quickly as those of a user's plant do at most."""
    nodes, model = model.nodes, model.to("cpu", torch.float64)
    nudge = 1e-4
    u = nudge * torch.cat([torch.zeros(1, nodes), torch.eye(nodes)]).double()
    state, responses = model.start(nodes + 1, None), [np.zeros(nodes)]
    for _ in range(20):
        state = model.sampled.step(TORCH, state, u, torch.zeros_like(u))
        responses.append((state.y[1:] - state.y[0]).diagonal().numpy() / nudge)
    if not np.isfinite(responses).all():
        raise InputError("The Plant's state is not finite after 20 samples. Raise its substeps.")
    if (wrong := np.flatnonzero(responses[1] <= 0)).size:
        raise InputError(
            f"The output of node {wrong[0] + 1} does not rise with its action, as the method "
            "needs. Change the sign or order of the Plant's actions, or raise its substeps."
        )
    gain, zero = np.diff(responses, axis=0).max(axis=0), np.zeros(nodes)
    return SampledNetwork(
        Graph.from_pairs(nodes, []), zero, zero, None, 0.0, zero + 1, gain, None, None
    )
