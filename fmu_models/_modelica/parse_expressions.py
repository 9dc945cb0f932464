"""Expressions, from the parse tree of pymoca's grammar."""

import math
import re
from typing import Any

from fmu_models._modelica import syntax
from fmu_models._modelica.syntax import Expression, Unsupported

Context = Any
"""A node of the parse tree."""

# The grammar takes the `\"` of `"C:\\"` for an escaped quote, so `\\` is hidden from it.
HIDDEN_BACKSLASH = "\U0010fffd"
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v"}
_BINARY = {"Expr_add", "Expr_mul", "Expr_rel", "Expr_and", "Expr_or"}


def kind(context: Context) -> str:
    return type(context).__name__.removesuffix("Context")


def string(token: Context) -> str:
    text = re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), token.getText()[1:-1])
    return text.replace(HIDDEN_BACKSLASH, "\\")


def expression(context: Context) -> Expression:
    match kind(context):
        case "Expression_simple" | "Expr_primary" | "Argument_expression":
            return expression(context.getChild(0))
        case "Primary_component_reference":
            return reference(context.component_reference())
        case "Expression_if":
            return syntax.Choice(_all(context.conditions), _all(context.blocks))
        case "Simple_expression":
            bounds = _all(context.expr())
            return bounds[0] if len(bounds) == 1 else syntax.Range(bounds)
        case "Expr_signed" | "Expr_not":
            return syntax.Unary(context.getChild(0).getText(), expression(context.expr()))
        case "Expr_exp":
            base, exponent = _all(context.primary())
            return syntax.Chain(base, ((context.op.text, exponent),))
        case name if name in _BINARY:
            return _chain(context)
    return _primary(context)


def _all(contexts: list[Context]) -> tuple[Expression, ...]:
    return tuple(map(expression, contexts))


def _chain(context: Context) -> syntax.Chain:
    rest = []
    while kind(context) in _BINARY:  # a loop, since a long sum is a deep tree
        rest.append((context.getChild(1).getText(), expression(context.expr(1))))
        context = context.expr(0)
    return syntax.Chain(expression(context), tuple(reversed(rest)))


def _primary(context: Context) -> Expression:
    match kind(context):
        case "Primary_unsigned_number":
            return _number(context.getText())
        case "Primary_string":
            return syntax.Literal(string(context))
        case "Primary_true" | "Primary_false":
            return syntax.Literal(context.getText() == "true")
        case "Primary_end":
            return syntax.Reference((("end", ()),))
        case "Primary_function" | "Primary_derivative" | "Primary_initial":
            return call(context.getChild(0).getText(), context.function_call_args())
        case "Primary_expression_list":
            return syntax.Matrix(tuple(_all(row.expression()) for row in context.expression_list()))
        case "Primary_function_arguments":
            items, named = _arguments(context.function_arguments())
            if context.function_arguments().for_indices():
                return items[0]
            return Unsupported("a named argument in an array") if named else syntax.Vector(items)
        case "Primary_output_expression_list":
            inner = context.output_expression_list()
            if inner.getChildCount() == 1 and inner.expression():
                return expression(inner.expression(0))
            return Unsupported("a list of results in parentheses")
    return Unsupported("a function as an argument")


def _number(text: str) -> Expression:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        return Unsupported(f"the number {text[:30]}")
    return syntax.Literal(int(text) if text.isdigit() and len(text) < 19 else value)


def call(function: str, context: Context) -> Expression:
    listed = context.function_arguments()
    items, named = _arguments(listed)
    if listed and listed.for_indices():
        is_plain = isinstance(items[0], syntax.Comprehension)
        return syntax.Reduction(function, items[0]) if is_plain else items[0]
    return syntax.Call(function, items, named)


def _arguments(context: Context) -> tuple[tuple[Expression, ...], dict[str, Expression]]:
    if context is None:
        return (), {}
    items = _all(context.function_argument())
    if loops := context.for_indices():
        if len(items) > 1 or len(loops) > 1 or context.named_arguments():
            return (Unsupported("an iterator among several arguments"),), {}
        items = (syntax.Comprehension(items[0], indices(loops[0])),)
    named = context.named_arguments().named_argument() if context.named_arguments() else []
    return items, {item.IDENT().getText(): expression(item.function_argument()) for item in named}


def indices(context: Context) -> syntax.Indices:
    implicit = Unsupported("a loop with no range")
    return tuple(
        (
            index.IDENT().getText(),
            expression(index.expression()) if index.expression() else implicit,
        )
        for index in context.for_index()
    )


def subscripts(context: Context) -> tuple[Expression | None, ...]:
    listed = context.subscript() if context else []
    return tuple(expression(item.expression()) if item.expression() else None for item in listed)


def reference(context: Context) -> syntax.Reference:
    parts = tuple(
        (part.IDENT().getText(), subscripts(part.array_subscripts()))
        for part in context.component_reference_element()
    )
    return syntax.Reference(parts, is_global=context.getChild(0).getText() == ".")
