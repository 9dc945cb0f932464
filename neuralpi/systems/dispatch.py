"""Steady-state cost, and the cheapest way to share a total action among the nodes."""

import numpy as np

from neuralpi.common.arrays import Array


def cost_scale(weight: Array, power: int) -> Array:
    """k, for which the marginal costs of `weight w^power` are equal where k w is."""
    return weight ** (1 / (power - 1))


def steady_cost(w: Array, weight: Array, power: int) -> Array:
    return (weight * w**power).sum(axis=-1)


def marginal_cost(w: Array, weight: Array, power: int) -> Array:
    return power * weight * w ** (power - 1)


def dispatch_level(total: Array | float, scale: Array, limit: Array | None) -> Array:
    """The common k r at which the actions, each within its limit, sum to `total`.

    Where the limits cannot meet the total, it is the level at which the last node saturates.
    """
    if limit is None:
        return np.asarray(total / (1 / scale).sum())
    # The sum is piecewise linear in the level, with a corner where each node saturates.
    order = np.argsort(scale * limit)
    levels = np.concatenate([[0.0], (scale * limit)[order]])
    saturated = np.concatenate([[0.0], np.cumsum(limit[order])])
    free = np.concatenate([np.cumsum(1 / scale[order][::-1])[::-1], [0.0]])
    return np.sign(total) * np.interp(np.abs(total), saturated + levels * free, levels)


def optimal_dispatch(total: Array | float, weight: Array, power: int, limit: Array | None) -> Array:
    """The actions of least cost that sum to `total` within the limits; [..., nodes]."""
    scale = cost_scale(weight, power)
    w = dispatch_level(total, scale, limit)[..., None] / scale
    return w if limit is None else np.clip(w, -limit, limit)
