"""Expressions as a graph of scalar operations. Whatever is constant is worked out at once."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fmu_models._modelica.faults import Fault

Value = Any
"""A number, a truth value, a string, a `Node`, or a NumPy array of such objects."""


class Node:
    __slots__ = ("operands", "operation")

    def __init__(self, operation: str, operands: tuple[Value, ...]) -> None:
        self.operation = operation
        self.operands = operands


class Scalar(Node):
    """A leaf: one real parameter, input or unknown, a derivative, or the time."""

    __slots__ = ("binding", "declared", "derivative", "frozen", "index", "name", "role")

    def __init__(self, name: str, role: str, declared: Any = None, index: tuple = ()) -> None:
        super().__init__("scalar", ())
        self.name = name
        self.role = role  # time, parameter, input, unknown or derivative
        self.declared = declared  # the `Primitive` of which this is the element `index`
        self.index = index
        self.binding: Value = None
        self.derivative: Scalar | None = None
        self.frozen = False  # a parameter that shaped the model, and so cannot be set


@dataclass(frozen=True)
class Operation:
    compute: Callable[..., Value]
    c_format: str
    takes_truth: bool = False
    gives_truth: bool = False


MATH = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10")
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EQUALITIES = {"==": operator.eq, "!=": operator.ne}

OPERATIONS = {
    "+": Operation(operator.add, "({} + {})"),
    "-": Operation(operator.sub, "({} - {})"),
    "*": Operation(operator.mul, "({} * {})"),
    "/": Operation(operator.truediv, "({} / {})"),
    "^": Operation(math.pow, "pow({}, {})"),
    "neg": Operation(operator.neg, "(- {})"),
    "abs": Operation(abs, "fabs({})"),
    "min": Operation(min, "model_min({}, {})"),
    "max": Operation(max, "model_max({}, {})"),
    "atan2": Operation(math.atan2, "atan2({}, {})"),
    "floor": Operation(math.floor, "floor({})"),
    **{name: Operation(getattr(math, name), name + "({})") for name in (*MATH, "sqrt")},
    **{
        name: Operation(compute, f"({{}} {name} {{}} ? 1.0 : 0.0)", gives_truth=True)
        for name, compute in (_RELATIONS | _EQUALITIES).items()
    },
    "and": Operation(operator.and_, "({} * {})", True, True),
    "or": Operation(operator.or_, "fmax({}, {})", True, True),
    "not": Operation(operator.not_, "(1.0 - {})", True, True),
    "if": Operation(lambda test, yes, no: yes if test else no, "({} != 0.0 ? {} : {})"),
}
# C's own fmin and fmax would hide an operand that is not a number.
C_HELPERS = """\
static inline double model_min(double a, double b) { return a < b || a != a ? a : b; }
static inline double model_max(double a, double b) { return a > b || a != a ? a : b; }
"""
JUMPS = (*_RELATIONS, "floor")
QUIET = "quiet "  # marks a jump under noEvent
OPERATIONS |= {QUIET + name: OPERATIONS[name] for name in JUMPS}


def is_truth(value: Value) -> bool:
    if type(value) is not Node:
        return isinstance(value, bool)
    if value.operation == "if":
        return is_truth(value.operands[1])
    return OPERATIONS[value.operation].gives_truth


def check_operands(operation: str, operands: tuple[Value, ...]) -> None:
    wants_truth = OPERATIONS[operation].takes_truth
    for operand in operands:
        if operand is None:
            raise Fault("a variable of the function is read before it is set. Set it first.")
        if operation in _EQUALITIES and isinstance(operand, bool | str):
            continue
        if not isinstance(operand, Node | int | float) or is_truth(operand) != wants_truth:
            wanted = "true or false" if wants_truth else "numbers"
            raise Fault(f"'{operation.removeprefix(QUIET)}' takes {wanted}. Check its operands.")


def make(operation: str, *operands: Value) -> Value:
    """The node for an operation, or something simpler that equals it."""
    first, last = operands[0], operands[-1]
    if operation == "if":
        if not isinstance(first, Node):
            return operands[1] if first else last
        return last if operands[1] is last else Node(operation, operands)
    if isinstance(first, Node) and isinstance(last, Node):
        return Node(operation, operands)
    if isinstance(first, Node) or isinstance(last, Node):
        return _with_one_constant(operation, first, last)
    try:
        result = OPERATIONS[operation].compute(*operands)
        return float(result) if type(result) is int and abs(result) > 2**63 else result
    except (ArithmeticError, ValueError):
        return math.nan  # harmless in a branch that is never taken


def _with_one_constant(operation: str, first: Value, last: Value) -> Value:
    node, constant = (first, last) if isinstance(first, Node) else (last, first)
    match operation:
        case "+" if constant == 0:
            return node
        case "-" if constant == 0:
            return node if node is first else Node("neg", (node,))
        case "*" if constant in (0, 1):
            return node if constant else 0.0
        case "*" | "/" if constant == -1 and (operation == "*" or node is first):
            return Node("neg", (node,))
        case "/" | "^" if last == 1:
            return node
        case "^" if last == 2:
            return Node("*", (node, node))
        case "and" | "or":
            return node if bool(constant) == (operation == "and") else bool(constant)
    return Node(operation, (first, last))


def walk(roots: Iterable[Value], definitions: Mapping[Any, Value] | None = None) -> Iterator[Node]:
    """Each node under `roots` once, after its operands or, for a scalar, its definition."""
    seen: set[Node] = set()
    for root in roots:
        stack = [(root, False)]
        while stack:  # no recursion: a sum over a large network is thousands deep
            node, is_ready = stack.pop()
            if is_ready:
                yield node
            elif isinstance(node, Node) and node not in seen:
                seen.add(node)
                stack.append((node, True))
                if definitions and node in definitions:
                    stack.append((definitions[node], False))
                for operand in reversed(node.operands):
                    stack.append((operand, False))


def scalars_in(*roots: Value) -> list[Scalar]:
    found: list[Scalar] = []
    seen = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if isinstance(node, Node) and node not in seen:
            seen.add(node)
            if isinstance(node, Scalar):
                found.append(node)
            stack += node.operands
    return found


def substitute(roots: list[Value], definitions: Mapping[Any, Value]) -> list[Value]:
    """Put in the definitions, which hold no circle, and merge equal operations."""
    new: dict[Node, Value] = {}
    known: dict[tuple, Value] = {}

    def renewed(value: Value) -> Value:
        return new[value] if isinstance(value, Node) else value

    for node in walk(roots, definitions):
        if not node.operands:
            new[node] = renewed(definitions[node]) if node in definitions else node
            continue
        key = (node.operation, *map(renewed, node.operands))
        if key not in known:
            known[key] = make(*key)
        new[node] = known[key]
    return [renewed(root) for root in roots]


def settle(value: Value, purpose: str) -> Value:
    """The value at build time. The parameters that it rests on can no longer be set."""
    if not isinstance(value, Node):
        return value
    scalars = scalars_in(value)
    for scalar in scalars:
        if scalar.binding is None:
            raise Fault(
                f"{purpose} must be known when the FMU is built, but depends on '{scalar.name}'. "
                "Use constants and parameters with values."
            )
        scalar.frozen = True
    return substitute([value], {s: settle(s.binding, purpose) for s in scalars})[0]
