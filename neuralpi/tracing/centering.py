"""Counting states from an origin, which keeps float32 accurate.

A frequency of 60 Hz leaves float32 a few microhertz, and an error of 0.1 mHz two digits. So each
signal is carried as a small part plus a constant. Constants add up here in float64, and mostly
cancel, as in y − 60, before anything is rounded.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import NUMPY, Signal
from neuralpi.tracing.symbols import SYMBOLS, Symbol
from neuralpi.tracing.trace import Trace, apply, rewrite


class _Split(NamedTuple):
    part: Signal
    """A symbol, or an array for what is all constant."""
    offset: Any = 0.0

    def whole(self) -> Signal:
        return self.part + self.offset if np.any(self.offset) else self.part


def centred(trace: Trace, origins: Mapping[Any, Array]) -> Trace:
    """The same trace, with the inputs and the results of these names counted from their origins."""
    results = {trace.outputs[name]: at for name, at in origins.items() if name in trace.outputs}

    def rule(node: Symbol, args: tuple[_Split, ...]) -> _Split:
        if node.op == "input":
            return _Split(node, origins.get(node.data, 0.0))
        if node.op == "constant":
            return _Split(node.data)
        split = _carried(node, args)
        # What uses a new state takes it as it is stored, so the adjoint can read it from the tape.
        return _from(split, results[node], node.width) if node in results else split

    splits = rewrite(trace.outputs, rule)
    return Trace(
        {
            name: _from(split, origins.get(name, 0.0), trace.outputs[name].width).part
            for name, split in splits.items()
        }
    )


def _from(split: _Split, origin: Any, width: int) -> _Split:
    part = _Split(split.part, split.offset - origin).whole()
    return _Split(SYMBOLS.broadcast(part, width), origin)


def _carried(node: Symbol, args: tuple[_Split, ...]) -> _Split:
    fixed = [not isinstance(arg.part, Symbol) for arg in args]
    if node.op in ("add", "subtract", "negate", "linear", "total", "broadcast"):
        moving = [_moving(arg, of.width) for arg, of in zip(args, node.args, strict=True)]
        offset = apply(NUMPY, node, [arg.offset for arg in moving])
        return _Split(apply(SYMBOLS, node, [arg.part for arg in moving]), offset)
    if node.op in ("multiply", "divide") and fixed == [False, True]:
        factor = args[1].whole()
        part, offset = (apply(SYMBOLS, node, [x, factor]) for x in args[0])
        if np.isfinite(offset).all():
            return _Split(part, offset)
    if node.op in ("maximum", "minimum") and not fixed[0]:
        # x − clip(x) must stay exactly zero within the bounds: a law tests it against wind-up.
        bound = _Split(args[1].part, args[1].offset - args[0].offset).whole()
        return _Split(apply(SYMBOLS, node, [args[0].part, bound]), args[0].offset)
    if node.op == "where_positive" and np.all(args[1].offset == args[2].offset):
        return _Split(
            SYMBOLS.where_positive(args[0].whole(), args[1].part, args[2].part), args[1].offset
        )
    return _Split(apply(SYMBOLS, node, [arg.whole() for arg in args]))


def _moving(split: _Split, width: int) -> _Split:
    if isinstance(split.part, Symbol):
        return _Split(split.part, NUMPY.broadcast(split.offset, width))
    return _Split(np.zeros(width), NUMPY.broadcast(split.whole(), width))
