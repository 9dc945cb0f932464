"""A trace: the operations that lead to some results, to be rewritten or run on any back end."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from neuralpi.tracing.ops import BINARY, UNARY, Ops, Signal
from neuralpi.tracing.symbols import ARITHMETIC, SYMBOLS, Symbol, as_symbol, input_symbol


class Trace:
    """Named results, with every repeated computation merged. Inputs of one name are one input."""

    def __init__(self, outputs: Mapping[Any, Signal]) -> None:
        known: dict[Hashable, Symbol] = {}

        def merge(node: Symbol, args: tuple[Symbol, ...]) -> Symbol:
            key = node.op, args, node.shape, _identity(node.data)
            return known.setdefault(key, with_args(node, args))

        self.outputs = rewrite({name: as_symbol(x) for name, x in outputs.items()}, merge)

    @cached_property
    def nodes(self) -> list[Symbol]:
        return in_order(self.outputs.values())

    @cached_property
    def inputs(self) -> dict[Any, Symbol]:
        """Those that a result depends on."""
        return {node.data: node for node in self.nodes if node.op == "input"}

    def evaluate(
        self,
        ops: Ops,
        inputs: Mapping[Any, Signal],
        constant: Callable[[Symbol], Signal] = lambda node: node.data,
    ) -> dict[Any, Signal]:
        values = self.values(ops, inputs, constant)
        return {name: values[node] for name, node in self.outputs.items()}

    def values(
        self,
        ops: Ops,
        inputs: Mapping[Any, Signal],
        constant: Callable[[Symbol], Signal] = lambda node: node.data,
    ) -> dict[Symbol, Signal]:
        """The value of every node. `constant` gives a constant in the back end's own form."""
        values: dict[Symbol, Signal] = {}
        for node in self.nodes:
            if node.args:
                values[node] = apply(ops, node, [values[arg] for arg in node.args])
            else:
                values[node] = inputs[node.data] if node.op == "input" else constant(node)
        return values


def trace(function: Callable[[Ops, dict], Mapping[Any, Signal]], widths: Mapping) -> Trace:
    """The trace of `function(ops, inputs)`, for inputs of these names and widths."""
    return Trace(function(SYMBOLS, {name: input_symbol(name, n) for name, n in widths.items()}))


def apply(ops: Ops, node: Symbol, args: Sequence[Signal]) -> Signal:
    """The node's operation, on other arguments."""
    op = node.op
    if op in ARITHMETIC:
        return ARITHMETIC[op](*args)
    if op in UNARY:
        return ops.unary(op, *args)
    if op in BINARY:
        return ops.binary(op, *args)
    match op:
        case "linear":
            return ops.linear(node.data, *args)
        case "curve":
            return ops.curve(args[1], args[0])
        case "broadcast":
            return ops.broadcast(args[0], node.width)
        case "neighbours":
            return ops.neighbours(node.data, args[1], args[0])
        case "random":
            return ops.random(node.data, *args)
        case "external":
            return ops.external(node.data, node.width, *args)
    return getattr(ops, op)(*args)


def in_order(results: Iterable[Symbol]) -> list[Symbol]:
    """Every node that the results need, each after its arguments."""
    done: dict[Symbol, None] = {}
    pending = list(results)[::-1]
    while pending:  # not by recursion, as a trace may be thousands deep
        if missing := [arg for arg in pending[-1].args if arg not in done]:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def rewrite(outputs: Mapping[Any, Symbol], rule: Callable[[Symbol, tuple], Any]) -> dict[Any, Any]:
    """Replace each node by `rule(node, its arguments' replacements)`."""
    new: dict[Symbol, Any] = {}
    for node in in_order(outputs.values()):
        new[node] = rule(node, tuple(new[arg] for arg in node.args))
    return {name: new[node] for name, node in outputs.items()}


def substitute(outputs: Mapping[Any, Symbol], by: Mapping[Symbol, Symbol]) -> dict[Any, Symbol]:
    return rewrite(outputs, lambda node, args: by[node] if node in by else with_args(node, args))


def with_args(node: Symbol, args: tuple[Symbol, ...]) -> Symbol:
    return node if args == node.args else replace(node, args=args)


def _identity(data: Any) -> Hashable:
    if isinstance(data, np.ndarray):
        return data.tobytes()
    if issparse(data):
        return data.shape, data.indptr.tobytes(), data.indices.tobytes(), data.data.tobytes()
    return data
