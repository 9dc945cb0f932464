"""Working out expressions, in the scope where they were written."""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.builtin_functions import FUNCTIONS, REFUSED, value_range
from fmu_models._modelica.domains import domain_checks
from fmu_models._modelica.faults import Fault, unsupported
from fmu_models._modelica.graph import JUMPS, QUIET, Node, Value, is_truth, make, settle
from fmu_models._modelica.lookup import unknown_name
from fmu_models._modelica.syntax import Class, Expression

if TYPE_CHECKING:
    from fmu_models._modelica.instances import Build, Instance


@dataclass
class Scope:
    build: "Build"
    written_in: Class
    instance: "Instance | None" = None
    names: dict[str, Value] = field(default_factory=dict)
    """Loop indices, and the variables of a function."""
    quiet: bool = False
    """Under noEvent, or in a function."""
    guard: Value = True
    """The condition under which this branch is taken."""

    def outside_loops(self) -> "Scope":
        """For a declaration, which may be worked out when a loop first names it."""
        return replace(self, names={})

    def within(self, test: Value) -> "Scope":
        return replace(self, names=dict(self.names), guard=make("and", self.guard, test))


def evaluate(expression: Expression, scope: Scope) -> Value:
    return _EVALUATORS[type(expression)](expression, scope)


def condition(expression: Expression, scope: Scope) -> Value:
    test = evaluate(expression, scope)
    if not is_truth(test):
        raise Fault("a condition must be true or false. Write a comparison.")
    return test


def iterate(indices: syntax.Indices, scope: Scope) -> Iterator[None]:
    """Give the indices each of their values in turn, the first index slowest."""
    if not indices:
        yield
        return
    name, span = indices[0]
    values = evaluate(span, scope)
    if len(arrays.shape_of(values)) != 1:
        raise Fault(f"the loop over '{name}' needs a vector. Write a range such as 1:n.")
    hidden = {name: scope.names[name]} if name in scope.names else {}
    for value in values.tolist():
        scope.build.count_work()
        scope.names[name] = value
        yield from iterate(indices[1:], scope)
    scope.names.pop(name, None)
    scope.names.update(hidden)


def selection(value: Value, subscripts: tuple, scope: Scope, name: str) -> tuple:
    shape = arrays.shape_of(value)
    if len(subscripts) > len(shape):
        raise Fault(f"'{name}' is {arrays.shape_text(shape)}. Give it fewer subscripts.")
    outer_end = scope.names.get("end")
    picks = []
    is_plain = True
    for axis, subscript in enumerate(subscripts):
        size = scope.names["end"] = shape[axis]
        pick = value_range([1, size]) if subscript is None else evaluate(subscript, scope)
        is_plain = is_plain and type(pick) is int and 1 <= pick <= size
        picks.append(pick)
    scope.names["end"] = outer_end
    return tuple([pick - 1 for pick in picks]) if is_plain else arrays.selection(shape, picks)


def _reference(reference: syntax.Reference, scope: Scope) -> Value:
    value, used = _first_component(reference, scope)
    name, subscripts = reference.parts[used - 1]
    if subscripts:
        value = value[selection(value, subscripts, scope, name)]
    for name, subscripts in reference.parts[used:]:
        value = _members(value, name, subscripts, scope)
    return value


def _members(owners: Value, name: str, subscripts: tuple, scope: Scope) -> Value:
    if isinstance(owners, np.ndarray):
        return arrays.stacked([_members(owner, name, subscripts, scope) for owner in owners])
    if not hasattr(owners, "member"):
        raise Fault(f"a plain variable has no part '{name}'. Check the name.")
    value = owners.member(name)
    return value[selection(value, subscripts, scope, name)] if subscripts else value


def _first_component(reference: syntax.Reference, scope: Scope) -> tuple[Value, int]:
    """The value of the first component in a name, and how many parts of the name led to it."""
    name = reference.parts[0][0]
    if not reference.is_global:
        if name in scope.names:
            return scope.names[name], 1
        if scope.instance and name in scope.written_in.declarations:
            return scope.instance.member(name), 1
    lookup = scope.build.lookup
    found = lookup.find(name, scope.written_in, reference.is_global)
    if not found:
        if name == "time" and scope.instance:
            return scope.build.time, 1
        raise unknown_name(reference.name, name, scope.written_in)
    used = 1
    while package := lookup.as_class(found):
        if used == len(reference.parts):
            raise Fault(f"'{reference.name}' is a class, not a value. Check the name.")
        found = lookup.member(package, reference.parts[used][0], reference.name)
        used += 1
    if scope.instance and found[0] is scope.written_in:
        return scope.instance.member(found[1]), used
    return scope.build.constant(*found), used


def _chain(chain: syntax.Chain, scope: Scope) -> Value:
    value = evaluate(chain.first, scope)
    for operator, operand in chain.rest:
        if (value is False and operator == "and") or (value is True and operator == "or"):
            continue  # so that `i > 1 and x[i - 1] > 0` is allowed
        name = QUIET + operator if scope.quiet and operator in JUMPS else operator
        inner = scope
        if operator in ("and", "or") and is_truth(value):  # as in `x > 0 and log(x) > 1`
            inner = scope.within(value if operator == "and" else make("not", value))
        operands = value, evaluate(operand, inner)
        value = arrays.binary(name, *operands)
        scope.build.assertions += domain_checks(operator, operands, scope.guard)
    return value


def _unary(unary: syntax.Unary, scope: Scope) -> Value:
    value = evaluate(unary.operand, scope)
    if unary.operator == "+":
        return value
    return arrays.apply("neg" if unary.operator == "-" else "not", value)


def _choice(choice: syntax.Choice, scope: Scope) -> Value:
    if not choice.conditions:
        return evaluate(choice.branches[0], scope)
    test = condition(choice.conditions[0], scope)
    others = syntax.Choice(choice.conditions[1:], choice.branches[1:])
    if not isinstance(test, Node):
        return evaluate(choice.branches[0] if test else others, scope)
    yes = evaluate(choice.branches[0], scope.within(test))
    return choose(test, yes, evaluate(others, scope.within(make("not", test))))


def choose(test: Value, yes: Value, no: Value) -> Value:
    def pick(first: Value, second: Value) -> Value:
        if first is None or second is None:
            return None  # a variable of a function that only one branch sets
        if not all(isinstance(value, Node | int | float) for value in (first, second)):
            return first if settle(test, "a choice between strings or components") else second
        return make("if", test, first, second)

    if arrays.shape_of(yes) != arrays.shape_of(no):
        return yes if settle(test, "a choice between arrays of different sizes") else no
    return arrays.mapped(pick, yes, no)


def _comprehension(comprehension: syntax.Comprehension, scope: Scope) -> Value:
    body, (*inner, outer) = comprehension  # the last index is the first dimension
    item = syntax.Comprehension(body, tuple(inner)) if inner else body
    return arrays.stacked([evaluate(item, scope) for _ in iterate((outer,), scope)])


def _reduction(reduction: syntax.Reduction, scope: Scope) -> Value:
    name, (body, indices) = reduction
    if name == "array":
        return _comprehension(reduction.terms, scope)
    if name not in ("sum", "product", "min", "max"):
        raise unsupported(f"an iterator in {name}()")
    terms = arrays.stacked([evaluate(body, scope) for _ in iterate(indices, scope)])
    if terms.ndim == 1:
        return FUNCTIONS[name](terms)
    if name != "sum":
        raise unsupported(f"{name}() over arrays")
    return functools.reduce(functools.partial(arrays.binary, "+"), terms)


def _matrix(matrix: syntax.Matrix, scope: Scope) -> Value:
    def block(expression: Expression) -> np.ndarray:
        value = evaluate(expression, scope)
        if len(arrays.shape_of(value)) > 2:
            raise unsupported("an array of three dimensions in [ ]")
        return arrays.shaped(arrays.elements(value), (*arrays.shape_of(value), 1, 1)[:2])

    return arrays.joined(0, [arrays.joined(1, list(map(block, row))) for row in matrix.rows])


def _call(call: syntax.Call, scope: Scope) -> Value:
    name = call.function
    is_own = name in FUNCTIONS or name in REFUSED
    if not is_own or scope.build.lookup.names_a_class(name, scope.written_in):
        return scope.build.call(call, scope)
    if name in REFUSED:
        raise unsupported(f"{name}()")
    if call.named:
        raise unsupported(f"a named argument of {name}()")
    inner = replace(scope, quiet=True) if name == "noEvent" else scope
    values = [
        evaluate(argument, inner.within(False) if name == "homotopy" and position else inner)
        for position, argument in enumerate(call.arguments)
    ]
    try:
        result = FUNCTIONS[name](*values)
    except TypeError:
        try:
            inspect.signature(FUNCTIONS[name]).bind(*values)
        except TypeError:
            raise Fault(f"{name}() cannot take {len(values)} arguments. Check the call.") from None
        raise
    scope.build.assertions += domain_checks(name, values, scope.guard)
    return result


def _refuse(refused: syntax.Unsupported, _: Scope) -> Value:
    raise unsupported(refused.construct)


_EVALUATORS: dict[type, Callable[[Any, Scope], Value]] = {
    syntax.Literal: lambda literal, _: literal.value,
    syntax.Reference: _reference,
    syntax.Chain: _chain,
    syntax.Unary: _unary,
    syntax.Choice: _choice,
    syntax.Call: _call,
    syntax.Vector: lambda vector, scope: arrays.stacked([evaluate(x, scope) for x in vector.items]),
    syntax.Matrix: _matrix,
    syntax.Comprehension: _comprehension,
    syntax.Reduction: _reduction,
    syntax.Range: lambda span, scope: value_range(
        [settle(evaluate(bound, scope), "a range") for bound in span.bounds]
    ),
    syntax.Unsupported: _refuse,
}
