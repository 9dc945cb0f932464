"""Weighted graphs as dense symmetric matrices, which suits a network with every pair coupled."""

import numpy as np


def laplacian(weight: np.ndarray) -> np.ndarray:
    return np.diag(weight.sum(axis=1)) - weight


def grounded_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a Laplacian with the first node held, which takes away its zero eigenvalue."""
    inverse = np.zeros_like(matrix)
    inverse[1:, 1:] = np.linalg.inv(matrix[1:, 1:])
    return inverse


def across(matrix: np.ndarray) -> np.ndarray:
    """The quadratic form of a symmetric matrix for the difference of each pair of nodes."""
    own = np.diag(matrix)
    return np.maximum(own[:, None] + own - (matrix + matrix.T), 1e-14 * own.max())


def best_pairs(score: np.ndarray, count: int, room: np.ndarray) -> np.ndarray:
    """A symmetric mask of up to `count` pairs of high positive score, `room` at most at a node."""
    chosen, left = np.zeros(score.shape, bool), room.tolist()
    heads, tails = np.nonzero(np.triu(score, 1) > 0)
    order = np.argsort(-score[heads, tails], kind="stable")
    for head, tail in zip(heads[order].tolist(), tails[order].tolist(), strict=True):
        if count <= 0:
            break
        if left[head] and left[tail]:
            chosen[head, tail] = chosen[tail, head] = True
            left[head], left[tail], count = left[head] - 1, left[tail] - 1, count - 1
    return chosen
