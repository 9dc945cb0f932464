"""Where a loop comes to rest at its set point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from neuralpi.common.arrays import Array
from neuralpi.systems.dispatch import dispatch_level
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY

_FAR = 1e12


@dataclass(frozen=True, eq=False)
class Equilibrium:
    r: Array
    """The integral term, which is the action w wherever that is within its limit."""
    s: Array
    eta: Array
    saturated: bool


def equilibrium(network: Network, law: ControlLaw, load: Array, near: Array) -> Equilibrium | None:
    """The rest point of an increasing law under `load`, or None where it has none.

    Design 2 has one. Design 1 has many, and takes the one whose state is `near` this one.
    """
    need = network.need(law.setpoint, load)
    if law.consensus:
        r = dispatch_level(need.sum(), law.consensus.scale, law.limit) / law.consensus.scale
    elif network.coupling is None and not law.edge_feedback:
        r = need
    else:
        r = _within(law.r(NUMPY, near), law.limit)
        r += (need - r).mean()
    w = _within(r, law.limit)
    if abs((w - need).sum()) > 1e-6 * (1 + np.abs(need).sum()):
        return None
    eta = _edges_that_carry(network, law, w - need)
    if eta is None:
        return None
    return Equilibrium(r, inverse(lambda s: law.r(NUMPY, s), r), eta, bool((w != r).any()))


def line_angles(network: Network, surplus: Array) -> Array | None:
    """The angle differences, all within ±90°, at which a grid's lines carry off `surplus`."""
    incidence, eta = network.graph.incidence, np.zeros(network.graph.edges)
    # Only differences of angles matter, so the first node's is tied down.
    anchor = diags_array(np.eye(1, network.graph.nodes)[0])
    for _ in range(50):
        mismatch = surplus - incidence @ (network.coupling * np.sin(eta))
        if np.abs(mismatch).max() < 1e-10 * (1 + np.abs(surplus).max()):
            return eta
        stiffness = incidence @ diags_array(network.coupling * np.cos(eta)) @ incidence.T
        eta = eta + incidence.T @ spsolve((stiffness + anchor).tocsc(), mismatch)
        if np.abs(eta).max(initial=0) >= np.pi / 2:
            break
    return None


def gap_forces(surplus: Array) -> Array:
    """The edge feedback with which a line of vehicles passes on `surplus`."""
    return np.cumsum(surplus, axis=-1)[..., :-1]


def inverse(increasing: Callable[[Array], Array], target: Array) -> Array:
    low, high = np.full_like(target, -_FAR), np.full_like(target, _FAR)
    for _ in range(110):
        middle = (low + high) / 2
        below = increasing(middle) < target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def _within(x: Array, limit: Array | None) -> Array:
    return x if limit is None else NUMPY.clip(x, -limit, limit)


def _edges_that_carry(network: Network, law: ControlLaw, surplus: Array) -> Array | None:
    if network.coupling is not None:
        return line_angles(network, surplus - surplus.mean())
    forces = gap_forces(surplus)
    if not (feedback := law.edge_feedback):
        return network.initial_eta if np.allclose(forces, 0) else None
    eta = inverse(lambda gap: feedback.force(NUMPY, gap), forces)
    return eta if np.allclose(feedback.force(NUMPY, eta), forces, atol=1e-5) else None
