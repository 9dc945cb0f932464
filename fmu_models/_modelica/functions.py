"""Calls of the model's own functions, and assertions. A call is replaced by what it computes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.evaluation import Scope, choose, condition, evaluate, iterate, selection
from fmu_models._modelica.faults import Fault, Invalid, located, unsupported
from fmu_models._modelica.graph import Node, Value, make
from fmu_models._modelica.lookup import PRIMITIVES, check_usable


def call_function(call: syntax.Call, caller: Scope) -> Value:
    function = caller.build.lookup.find_class(call.function, caller.written_in)
    check_usable(function)
    if function.kind != "function":
        raise unsupported(f"calling the {function.kind} '{call.function}'")
    if function.bases:
        raise unsupported("a function that extends another")
    given = _arguments(call, function, caller)
    scope = Scope(caller.build, function, names=dict(given), quiet=True, guard=caller.guard)
    declared = function.declarations.values()
    for declaration in sorted(declared, key=lambda item: "input" not in item.prefixes):
        scope.names[declaration.name] = _first_value(declaration, given, scope)
    _run(function.statements, scope)
    results = [scope.names[item.name] for item in declared if "output" in item.prefixes]
    if not results or any(element is None for element in arrays.elements(results[0])):
        raise Fault(f"{call.function}() leaves its result unset. Set all of it in every branch.")
    return results[0]


def _arguments(call: syntax.Call, function: syntax.Class, caller: Scope) -> dict[str, Value]:
    inputs = [name for name, item in function.declarations.items() if "input" in item.prefixes]
    if len(call.arguments) > len(inputs) or set(call.named) - set(inputs[len(call.arguments) :]):
        raise Fault(f"{call.function}() takes ({', '.join(inputs)}). Check the call.")
    written = dict(zip(inputs, call.arguments, strict=False)) | call.named
    return {name: evaluate(argument, caller) for name, argument in written.items()}


def _first_value(declaration: syntax.Declaration, given: dict[str, Value], scope: Scope) -> Value:
    name, default = declaration.name, declaration.modification.value
    kind = scope.build.lookup.find_class(declaration.type_name, scope.written_in)
    if kind not in PRIMITIVES.values() and kind.kind != "type":
        raise unsupported(f"the {kind.kind} '{name}' in a function")
    while kind.bases:
        check_usable(kind)
        kind = scope.build.lookup.bases(kind)[0]
    sizes = [
        None if size is None else arrays.whole(evaluate(size, scope), "a size")
        for size in declaration.dimensions
    ]
    if name not in given and default is None:
        if "input" in declaration.prefixes:
            raise Fault(f"the call of {scope.written_in.name}() lacks '{name}'. Give it.")
        if None in sizes:
            raise unsupported(f"the array '{name}' of open size in a function")
        return arrays.filled(None, *sizes)
    value = given[name] if name in given else evaluate(default, scope)
    shape = arrays.shape_of(value)
    if len(shape) != len(sizes) or any(
        a not in (b, None) for a, b in zip(sizes, shape, strict=True)
    ):
        raise Fault(
            f"'{name}' of {scope.written_in.name}() cannot be {arrays.shape_text(shape)}. "
            "Check its size; to apply a function to each element, write a loop."
        )
    return _copy(value)


def _copy(value: Value) -> Value:
    return value.copy() if isinstance(value, np.ndarray) else value


def _run(statements: Sequence[syntax.Clause], scope: Scope) -> None:
    for place, content in statements:
        with located(place):
            if isinstance(content, syntax.Equality):
                _assign(content.left, evaluate(content.right, scope), scope)
            elif isinstance(content, syntax.Loop):
                for _ in iterate(content.indices, scope):
                    _run(content.body, scope)
            elif isinstance(content, syntax.Choice):
                _branch(content, scope)
            else:
                add_assertion(content, scope)


def _assign(target: syntax.Reference, value: Value, scope: Scope) -> None:
    name, subscripts = target.parts[0]
    if len(target.parts) > 1 or name not in scope.written_in.declarations:
        raise Fault(f"'{target.name}' is no variable of this function. Declare it there.")
    old = scope.names[name]
    where = selection(old, subscripts, scope, name) if subscripts else None
    shape = arrays.shape_of(old if where is None else old[where])
    if shape != arrays.shape_of(value):
        raise arrays.mismatch(shape, arrays.shape_of(value))
    if where is None:
        scope.names[name] = _copy(value)
    else:
        old[where] = value


def _branch(choice: syntax.Choice, scope: Scope) -> None:
    if not choice.conditions:
        _run(choice.branches[0], scope)
        return
    test = condition(choice.conditions[0], scope)
    others = syntax.Choice(choice.conditions[1:], choice.branches[1:])
    if not isinstance(test, Node):
        _branch(syntax.Choice((), choice.branches[:1]) if test else others, scope)
        return
    yes, no = scope.within(test), scope.within(make("not", test))
    yes.names = {name: _copy(value) for name, value in scope.names.items()}
    _run(choice.branches[0], yes)
    _branch(others, no)
    for name in scope.written_in.declarations:
        scope.names[name] = choose(test, yes.names[name], no.names[name])


def add_assertion(clause: object, scope: Scope) -> None:
    """Take a clause that is no equation, loop or branch. Only `assert` can be built."""
    if not isinstance(clause, syntax.Call):
        raise unsupported(getattr(clause, "construct", "connect() at this place"))
    if clause.function != "assert":
        raise unsupported(f"calling {clause.function}() for its effect")
    given = dict(zip(("condition", "message", "level"), clause.arguments, strict=False))
    given |= clause.named
    if getattr(given.get("level"), "name", "") == "AssertionLevel.warning":
        return
    message = evaluate(given["message"], scope) if "message" in given else None
    if "condition" not in given or not isinstance(message, str):
        raise Fault("assert() takes a condition and a message. Check the call.")
    test = condition(given["condition"], replace(scope, quiet=True))
    holds = make("or", make("not", scope.guard), test)
    if holds is False:
        raise Invalid(f"an assertion fails: {message}")
    if holds is not True:
        scope.build.assertions.append((holds, f"an assertion fails: {message.rstrip('.')}"))
