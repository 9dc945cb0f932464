"""Steady-state cost, and the cheapest way to share a total action among the nodes."""

from typing import TYPE_CHECKING

import numpy as np

from neuralpi.common.arrays import Array

if TYPE_CHECKING:
    from neuralpi.systems.law import ControlLaw


def cost_scale(weight: Array, power: int) -> Array:
    """k, for which the marginal costs of `weight w^power` are equal where k w is."""
    return weight ** (1 / (power - 1))


def steady_cost(w: Array, weight: Array, power: int) -> Array:
    return (weight * w**power).sum(axis=-1)


def marginal_cost(w: Array, weight: Array, power: int) -> Array:
    return power * weight * w ** (power - 1)


def action_range(law: "ControlLaw") -> tuple[Array, Array]:
    """The least and the greatest w of each node: infinite without a limit, zero if it is idle."""
    acts = np.ones(law.nodes) if law.acts is None else law.acts
    lower, upper = (
        np.where(acts, unbounded if bound is None else bound, 0.0)
        for bound, unbounded in zip(law.bounds, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def optimal_dispatch(
    total: Array | float,
    weight: Array,
    power: int,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
) -> Array:
    """The actions of least cost that sum to `total` within their range; [..., nodes].

    Where the range cannot meet the total, every action is at its limit.
    """
    scale = cost_scale(weight, power)
    low, high = scale * lower, scale * upper
    missing = np.asarray(total) - np.clip(np.zeros_like(scale), lower, upper).sum()
    level = _level(missing, low, high, scale) - _level(-missing, -high, -low, scale)
    return np.clip(level[..., None] / scale, lower, upper)


def _level(missing: Array, low: Array, high: Array, scale: Array) -> Array:
    """How far the common k r must rise from zero, for the actions to grow by what is `missing`.

    Their sum is piecewise linear in it, with a corner where a node leaves or meets a limit.
    """
    start = np.maximum(low, 0.0)
    enough = start + 2 * scale * np.nan_to_num(missing).max(initial=0.0)
    corners = np.concatenate([[0.0], start, np.minimum(np.maximum(high, 0.0), enough)])
    order = np.argsort(corners, kind="stable")
    slopes = np.concatenate([[0.0], 1 / scale, -1 / scale])[order].cumsum()
    sums = np.concatenate([[0.0], (np.maximum(slopes[:-1], 0) * np.diff(corners[order])).cumsum()])
    return np.where(missing <= 0, 0.0, np.interp(missing, sums, corners[order]))


def limit_use(law: "ControlLaw", action: Array, size: Array) -> Array:
    """1 at a limit, and 0 in the middle of the range, or far from a limit that has no partner.

    `size` is the largest that the action gets, and gives a scale to a limit of zero.
    """
    lower, upper = action_range(law)
    bound = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    is_closed = np.isfinite(upper - lower) & (upper > lower)
    reach = np.where(is_closed, (upper - lower) / 2, np.maximum(size, bound))
    beyond = np.maximum(action - upper, lower - action)
    # Past a limit, rounding goes by the limit's size, however narrow the range.
    reach = np.where(beyond > 0, np.maximum(reach, bound), reach)
    with np.errstate(all="ignore"):
        return np.where(reach == 0, 0.0, np.maximum(1 + beyond / reach, 0.0))
