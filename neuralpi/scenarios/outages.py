"""Drawing lines whose loss does not split a network, for many scenarios at once.

Each line is labelled with the loops that it lies on, as bits. A set of lines splits the network
just if some of their labels cancel, so Gaussian elimination tells which lines may still go.
"""

import random
from typing import Any

import numpy as np

from neuralpi.common.graphs import Graph

_SPARE_BITS = 48
"""Loops share bits at random. Labels then cancel by chance once in 2**48, and a line is kept."""


def loop_labels(graph: Graph, most: int) -> Any:
    """A label for each line, with which up to `most` lines can be drawn."""
    ends = list(zip(graph.heads.tolist(), graph.tails.tolist(), strict=True))
    bits, draw = max(62, min(most, len(ends)) + _SPARE_BITS), random.Random(0).getrandbits
    tree = _spanning_forest(graph.nodes, ends)
    in_tree = {line for _, _, line in tree}
    labels, at_node = [0] * len(ends), [0] * graph.nodes
    for line, (head, tail) in enumerate(ends):
        if line not in in_tree:
            labels[line] = draw(bits)
            at_node[head] ^= labels[line]
            at_node[tail] ^= labels[line]
    for node, parent, line in reversed(tree):
        labels[line] = at_node[node]
        at_node[parent] ^= at_node[node]
    return np.array(labels, dtype=np.int64 if bits == 62 else object)


def first_spare(labels: Any, order: Any, counts: Any) -> Any:
    """[scenarios, lines]: the first `counts` lines in each row of `order` that can go together."""
    left, rows = labels[order], np.arange(len(order))
    chosen = np.zeros(order.shape, dtype=bool)
    for taken in range(most := int(np.max(counts))):
        first = (left != 0).argmax(axis=1)
        pivot = left[rows, first][:, None]
        chosen[rows, order[rows, first]] |= ((pivot != 0) & (taken < counts))[:, 0]
        if taken < most - 1:
            left = left ^ (pivot * ((left & (pivot & -pivot)) != 0))
    return chosen


def spare_lines(labels: Any, most: int) -> int:
    """How many of these lines can go together, counting no further than `most`."""
    order = np.arange(len(labels))[None]
    return int(first_spare(labels, order, min(most, len(labels))).sum())


def _spanning_forest(nodes: int, ends: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    """Rows of a node, its parent and the line between them. Parents come first."""
    around: list[list[tuple[int, int]]] = [[] for _ in range(nodes)]
    for line, (head, tail) in enumerate(ends):
        around[head].append((tail, line))
        around[tail].append((head, line))
    tree, seen = [], set[int]()
    for root in range(nodes):
        frontier = [] if root in seen else [root]
        seen.add(root)
        while frontier:
            parent = frontier.pop()
            for node, line in around[parent]:
                if node not in seen:
                    seen.add(node)
                    frontier.append(node)
                    tree.append((node, parent, line))
    return tree
