"""A communication graph of low degree on which the dispatch settles quickly.

Two things make consensus slow. A link's gain is limited by the smaller of its two machines. And
moving power between areas turns their angles apart, which the integrators resist, the more so the
weaker the ties. So the links that count join large machines that are electrically far apart.
"""

import math

import numpy as np

from neuralpi.grids.laplacians import across, best_pairs, grounded_inverse, laplacian

MOST_LINKS_AT_A_NODE = 4
_ROUNDS = 50
_INTEGRAL_GAIN = 100.0  # per unit of inertia, in 1/s²; about what training finds


def communication_links(
    cost: np.ndarray, inertia: np.ndarray, stiffness: np.ndarray
) -> list[tuple[int, int]]:
    """Pairs of nodes counted from 0.

    A chain through the nodes in order of cost is joined, round by round, by the links that most
    lower the sum of the time constants of consensus.
    """
    nodes, share = len(cost), 1 / cost / (1 / cost).sum()
    gain, lag = np.minimum.outer(share, share), consensus_lag(share, inertia, stiffness)
    order = np.argsort(cost, kind="stable")
    linked = np.zeros((nodes, nodes), bool)
    linked[order[:-1], order[1:]] = linked[order[1:], order[:-1]] = True
    while True:
        inverse = grounded_inverse(laplacian(gain * linked))
        saving = gain * across(inverse @ lag @ inverse) / (1 + gain * across(inverse))
        free = linked.sum(axis=1) < MOST_LINKS_AT_A_NODE
        saving *= np.outer(free, free) & ~linked
        # In single precision, so that rounding does not decide between links that are as good.
        new = best_pairs(saving.astype(np.float32), math.ceil(nodes / _ROUNDS), free.astype(int))
        if not new.any():
            return [(head, tail) for head, tail in np.argwhere(np.triu(linked)).tolist()]
        linked |= new


def consensus_lag(share: np.ndarray, inertia: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """The matrix T in  T dz/dt = −L z,  for the messages z and the Laplacian L of the links."""
    moved = np.diag(share) - np.outer(share, share)  # from messages to power, whose sum is fixed
    give = np.diag(1 / (_INTEGRAL_GAIN * inertia)) + grounded_inverse(stiffness) / (2 * math.pi)
    lag = moved @ give @ moved
    return lag / lag.max()
