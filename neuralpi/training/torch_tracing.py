"""A function written in PyTorch as a trace of our own operations.

PyTorch lists the function's operations for a batch of one. Those that act entry by entry are
translated by name. Any other is taken if it proves to be linear, which covers slicing, padding,
stacking, sums and products with constant matrices without a rule for each.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map, tree_map_only, tree_unflatten

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import NUMPY, UNARY, Signal
from neuralpi.tracing.symbols import SYMBOLS, input_symbol
from neuralpi.tracing.trace import Trace

_unary, _binary, _where = SYMBOLS.unary, SYMBOLS.binary, SYMBOLS.where_positive


def _power(x: Signal, exponent: Any) -> Signal:
    if isinstance(exponent, int | float) and exponent == int(exponent) != 0:
        whole = x ** abs(int(exponent))
        return whole if exponent > 0 else 1 / whole
    return _binary("power", x, exponent)


_ENTRYWISE: dict[str, Callable[..., Signal]] = {
    **{name: (lambda x, name=name: _unary(name, x)) for name in UNARY},
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": _power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / _unary("sqrt", x),
    "sigmoid": lambda x: 0.5 + 0.5 * _unary("tanh", 0.5 * x),
    "sinh": lambda x: (_unary("expm1", x) - _unary("expm1", -x)) / 2,
    "cosh": lambda x: (_unary("exp", x) + _unary("exp", -x)) / 2,
    "atan2": lambda a, b: _binary("atan2", a, b),
    "maximum": lambda a, b: _binary("maximum", a, b),
    "minimum": lambda a, b: _binary("minimum", a, b),
    "clamp": lambda x, min=None, max=None: SYMBOLS.clip(x, min, max),
    "hardtanh": lambda x, low=-1.0, high=1.0: SYMBOLS.clip(x, low, high),
    "leaky_relu": lambda x, slope=0.01: _where(x, x, slope * x),
    "where": _where,  # a truth value is 0 or 1
    "gt": lambda a, b: _where(a - b, 1.0, 0.0),
    "lt": lambda a, b: _where(b - a, 1.0, 0.0),
    "ge": lambda a, b: _where(b - a, 0.0, 1.0),
    "le": lambda a, b: _where(a - b, 0.0, 1.0),
    "eq": lambda a, b: _where(_unary("abs", a - b), 0.0, 1.0),
    "ne": lambda a, b: _where(_unary("abs", a - b), 1.0, 0.0),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: 1 - x),
    **dict.fromkeys(("logical_and", "bitwise_and"), operator.mul),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _binary("maximum", a, b)),
}
_TRIALS = 16
_TOLERANCE = 1e-9


class NotTraceableError(Exception):
    """The message says which step stands in the way."""


@dataclass(frozen=True)
class _Traced:
    """A tensor that depends on the arguments: its entries in a row, and its value at the point."""

    entries: Signal
    example: Tensor


def trace_torch(function: Callable[..., Tensor], point: Mapping[str, Array]) -> Trace:
    """The trace of `function(*point.values())`, as "result". It is tried near the point."""
    from torch._decomp import core_aten_decompositions
    from torch.fx.experimental.proxy_tensor import make_fx

    examples = [torch.tensor(x, dtype=torch.float64)[None] for x in point.values()]
    try:
        pure = torch.func.functionalize(lambda *arguments: function(*arguments))
        module = make_fx(pure, dict(core_aten_decompositions().items()))(*examples)
    except Exception as error:  # whatever the user's code raises on PyTorch's stand-ins
        asks_for_values = "_local_scalar_dense" in str(error) or "data-dependent" in str(error)
        cause = "it branches on its values" if asks_for_values else str(error).partition("\n")[0]
        raise NotTraceableError(cause) from error
    symbols = (input_symbol(name, len(x)) for name, x in point.items())
    translator = _Translator(module)
    translator.extra_traceback = False
    result = translator.run(*map(_Traced, symbols, examples))
    traced = Trace({"result": _entries(result, _example(result).shape)})
    _verify(traced, function, point)
    return traced


class _Translator(torch.fx.Interpreter):
    def call_function(self, target: Any, args: tuple, kwargs: dict) -> Any:
        leaves, layout = tree_flatten((args, kwargs))
        if target is operator.getitem or not any(isinstance(x, _Traced) for x in leaves):
            return target(*args, **kwargs)

        def call(values: list) -> Any:
            args, kwargs = tree_unflatten(values, layout)
            return target(*args, **kwargs)

        example, name = call(list(map(_example, leaves))), target.overloadpacket.__name__
        if name in _ENTRYWISE and set(kwargs) <= {"alpha", "min", "max"}:
            args, kwargs = tree_map(lambda x: _entries(x, example.shape), (args, kwargs))
            return _Traced(_ENTRYWISE[name](*args, **kwargs), example)
        if isinstance(example, Tensor):
            return _linear(name, call, leaves, example)
        return [
            _linear(name, lambda values, k=k: call(values)[k], leaves, part)  # type: ignore[misc]
            for k, part in enumerate(example)
        ]


def _example(x: Any) -> Any:
    return x.example if isinstance(x, _Traced) else x


def _entries(x: Any, shape: torch.Size) -> Signal:
    """An operand, broadcast to the shape of the result."""
    if isinstance(x, _Traced):
        places = torch.arange(x.example.numel()).reshape(x.example.shape).expand(shape)
        entries = SYMBOLS.broadcast(x.entries, x.example.numel())
        return SYMBOLS.take(entries, places.reshape(-1).numpy())
    return x.expand(shape).reshape(-1).double().numpy() if isinstance(x, Tensor) else x


def _linear(name: str, call: Callable[[list], Tensor], leaves: list, example: Tensor) -> Any:
    if not example.numel():
        return example
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, _Traced)}
    sizes = [x.example.numel() for x in traced.values()]

    def flat(entries: Array) -> Array:
        parts = zip(traced.items(), torch.from_numpy(entries).split(sizes), strict=True)
        given = {k: part.reshape(x.example.shape) for (k, x), part in parts}
        return call([given.get(k, x) for k, x in enumerate(leaves)]).reshape(-1).double().numpy()

    try:
        offset = flat(np.zeros(sum(sizes)))
        matrix = np.stack([flat(unit) - offset for unit in np.eye(sum(sizes))], axis=1)
        trials = np.random.default_rng(0).normal(size=sum(sizes)) * np.array([[1e-3], [-1], [1e3]])
        for trial in trials:
            expected = matrix @ trial + offset
            np.testing.assert_allclose(flat(trial), expected, 1e-6, 1e-9 * np.abs(expected).max())
    except (AssertionError, RuntimeError, IndexError) as error:
        raise NotTraceableError(f"it uses {name}") from error
    blocks = zip(np.hsplit(matrix, np.cumsum(sizes)[:-1]), traced.values(), strict=True)
    return _Traced(
        sum((SYMBOLS.linear(csr_array(m), x.entries) for m, x in blocks), offset), example
    )


def _verify(traced: Trace, function: Callable[..., Tensor], point: Mapping[str, Array]) -> None:
    """A function that is random, keeps a state or mixes the scenarios of a batch is found out."""
    random = np.random.default_rng(0)
    sizes = np.geomspace(1e-3, 1, _TRIALS)[:, None]
    trial = {
        name: x + sizes * (1 + np.abs(x)) * random.normal(size=(_TRIALS, len(x)))
        for name, x in point.items()
    }
    expected = function(*tree_map_only(np.ndarray, torch.tensor, list(trial.values()))).numpy()
    with np.errstate(all="ignore"):
        found = traced.evaluate(NUMPY, trial)["result"]
    floor = _TOLERANCE * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=0)
    if not np.isclose(found, expected, rtol=1e-6, atol=floor, equal_nan=True).all():
        raise NotTraceableError("a row of its result depends on more than that row's arguments")
