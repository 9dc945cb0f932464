"""The derivative of each operation, and from those the adjoint of a trace."""

from collections.abc import Callable, Collection, Mapping

from neuralpi.tracing.ops import Signal
from neuralpi.tracing.symbols import SYMBOLS, Symbol, as_symbol
from neuralpi.tracing.trace import in_order

STEEPEST_ROOT = 30.0
"""The cube root is vertical at zero; gradients take its slope to be at most this."""

_unary, _binary, _where = SYMBOLS.unary, SYMBOLS.binary, SYMBOLS.where_positive
_Rule = Callable[..., tuple[Signal | None, ...]]

ENTRYWISE: dict[str, _Rule] = {
    "add": lambda g, out, a, b: (g, g),
    "subtract": lambda g, out, a, b: (g, -g),
    "multiply": lambda g, out, a, b: (g * b, g * a),
    "divide": lambda g, out, a, b: (g / b, -(g / b) * out),
    "negate": lambda g, out, x: (-g,),
    "broadcast": lambda g, out, x: (g,),
    "abs": lambda g, out, x: (g * _unary("sign", x),),
    "relu": lambda g, out, x: (_where(x, g, 0.0),),
    "sign": lambda g, out, x: (None,),
    "floor": lambda g, out, x: (None,),
    "sqrt": lambda g, out, x: (_where(out, g / (2 * out), 0.0),),
    "cbrt": lambda g, out, x: (g / _binary("maximum", 3 * out * out, 1 / STEEPEST_ROOT),),
    "exp": lambda g, out, x: (g * out,),
    "expm1": lambda g, out, x: (g * (out + 1),),
    "log": lambda g, out, x: (g / x,),
    "log1p": lambda g, out, x: (g / (x + 1),),
    "sin": lambda g, out, x: (g * _unary("cos", x),),
    "cos": lambda g, out, x: (-g * _unary("sin", x),),
    "tan": lambda g, out, x: (g * (1 + out * out),),
    "tanh": lambda g, out, x: (g * (1 - out * out),),
    "asin": lambda g, out, x: (g / _unary("sqrt", 1 - x * x),),
    "acos": lambda g, out, x: (-g / _unary("sqrt", 1 - x * x),),
    "atan": lambda g, out, x: (g / (1 + x * x),),
    "atan2": lambda g, out, a, b: (g * b / (a * a + b * b), -g * a / (a * a + b * b)),
    "maximum": lambda g, out, a, b: (_where(b - a, 0.0, g), _where(b - a, g, 0.0)),
    "minimum": lambda g, out, a, b: (_where(a - b, 0.0, g), _where(a - b, g, 0.0)),
    "power": lambda g, out, a, b: (
        _where(_unary("abs", a), g * b * _binary("power", a, b - 1), 0.0),
        _where(a, g * out * _unary("log", a), 0.0),
    ),
    "where_positive": lambda g, out, test, a, b: (None, _where(test, g, 0.0), _where(test, 0.0, g)),
    "random": lambda g, out, seed, sample: (None, None),
}
"""Given the gradient at an operation's result, the result and the arguments: that at each."""

TABLE_GRADIENTS = ("curve_gradient", "outer")
"""The gradient of a table or a matrix is no signal: these operations add to it in the kernel."""


def vjp(seeds: Mapping[Symbol, Signal], wrt: Collection[Symbol]) -> dict[Symbol, list[Symbol]]:
    """The gradient of Σ seed · result, for each of the inputs `wrt` that the results depend on.

    A signal's gradient is a list of one symbol. A table or a matrix has a term for each use.
    """
    nodes, active = in_order(seeds), set(wrt)
    for node in nodes:
        if not active.isdisjoint(node.args):
            active.add(node)
    terms = {node: [seed] for node, seed in seeds.items() if node in active}
    found: dict[Symbol, list[Symbol]] = {}
    for node in reversed(nodes):
        if not (parts := terms.pop(node, None)):
            continue
        if getattr(parts[0], "op", "") in TABLE_GRADIENTS:
            found[node] = parts
            continue
        g = as_symbol(SYMBOLS.broadcast(sum(parts[1:], parts[0]), node.width))
        if not node.args:
            found[node] = [g]
            continue
        for arg, part in zip(node.args, _pull_back(node, g), strict=True):
            if part is not None and arg in active:
                terms.setdefault(arg, []).append(part)
    return found


def _pull_back(node: Symbol, g: Symbol) -> tuple[Signal | None, ...]:
    args = node.args
    if node.op in ENTRYWISE:
        return tuple(
            part if part is None or arg.width == node.width else SYMBOLS.total(part)
            for arg, part in zip(args, ENTRYWISE[node.op](g, node, *args), strict=True)
        )
    match node.op:
        case "linear":
            return (SYMBOLS.linear(node.data.T.tocsr(), g),)
        case "total":
            return (g,)
        case "neighbours":
            graph, take = node.data, SYMBOLS.take
            across = take(g, graph.heads) * take(args[0], graph.tails)
            back = take(g, graph.tails) * take(args[0], graph.heads)
            return SYMBOLS.neighbours(graph, args[1], g), across + back
        case "curve":
            slope = Symbol("slope", args, node.shape)
            return g * slope, Symbol("curve_gradient", (*args, g), node.shape)
        case "matmul":
            back = Symbol("matmul_back", (g, args[1]), args[0].shape)
            return back, Symbol("outer", (args[0], g), args[1].shape)
    raise ValueError(f"The operation '{node.op}' has no derivative.")
