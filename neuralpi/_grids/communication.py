"""A communication graph of low degree on which consensus is quick."""

import numpy as np
import scipy.linalg

_MATCHINGS = 2
_DRAWS = 8


def communication_links(cost: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of nodes counted from 0, with at most four links at a node.

    A link's gain is limited by its smaller machine, so a chain joins machines of like cost.
    Random matchings make it an expander, whose connectivity does not fall as the grid grows.
    """
    order = np.argsort(cost, kind="stable")
    chain = np.column_stack([order[:-1], order[1:]])
    random, half = np.random.default_rng(0), len(cost) // 2
    drawn = []
    for _ in range(_DRAWS):
        matchings = [
            random.permutation(order)[: 2 * half].reshape(-1, 2) for _ in range(_MATCHINGS)
        ]
        drawn.append(np.unique(np.sort(np.vstack([chain, *matchings])), axis=0))
    return [(head, tail) for head, tail in max(drawn, key=algebraic_connectivity).tolist()]


def algebraic_connectivity(links: np.ndarray) -> float:
    adjacency = np.zeros((links.max() + 1,) * 2)
    adjacency[links[:, 0], links[:, 1]] = adjacency[links[:, 1], links[:, 0]] = 1
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    # Rounded, so that equal graphs rank the same on every machine.
    return round(float(scipy.linalg.eigvalsh(laplacian, subset_by_index=(1, 1))[0]), 9)
