"""Gathering a function's operations into few loops, between which values pass through memory."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from neuralpi.tracing.symbols import Symbol

CALLS = ("piece", "pick", "curve_gradient", "outer")
"""Operations on whole arrays, which are not part of a loop."""
GATHERS = ("linear", "neighbours", "total", "matmul", "matmul_back")
"""Operations for which any entry of the arguments may be needed."""


@dataclass
class Level:
    """Calls, and then loops by their length. No loop needs another of its level."""

    calls: list[Symbol] = field(default_factory=list)
    loops: dict[int, list[Symbol]] = field(default_factory=lambda: defaultdict(list))


def arrange(nodes: Sequence[Symbol], results: Collection[Symbol]) -> list[Level]:
    """`nodes` are in order, and leave out inputs and constants."""
    level: dict[Symbol, int] = {}
    users: dict[Symbol, list[Symbol]] = defaultdict(list)
    for node in nodes:
        inner = [arg for arg in node.args if arg in level]
        level[node] = max((level[arg] + _apart(arg, node) for arg in inner), default=0)
        for arg in inner:
            users[arg].append(node)
    # What reads only one computed value moves down to its first user, which spares a store.
    for node in reversed(nodes):
        computed = {arg for arg in node.args if arg in level and not _apart(arg, node)}
        if users[node] and node not in results and len(computed) <= 1:
            level[node] = min(level[user] - _apart(node, user) for user in users[node])
    levels = [Level() for _ in range(max(level.values(), default=-1) + 1)]
    for node in nodes:
        own = levels[level[node]]
        (own.calls if node.op in CALLS else own.loops[node.width]).append(node)
    return levels


def _apart(arg: Symbol, node: Symbol) -> bool:
    """Whether the loop of `arg` must be over before `node` begins."""
    if arg.op in CALLS:
        return False
    return node.op in CALLS or node.op in GATHERS or arg.width != node.width
