"""Modelica's arrays and operators, on NumPy arrays of scalar values."""

import functools
from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from fmu_models._modelica.faults import Fault, unsupported
from fmu_models._modelica.graph import Value, check_operands, make, settle

MAX_ELEMENTS = 2_000_000


def shape_of(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else ()


def shape_text(shape: Sequence[int]) -> str:
    return f"an array of size {list(shape)}" if shape else "a scalar"


def elements(value: Value) -> list[Value]:
    return value.ravel().tolist() if isinstance(value, np.ndarray) else [value]


def check_size(shape: Sequence[int]) -> None:
    if min(shape, default=0) < 0 or max([prod(shape), *shape]) > MAX_ELEMENTS:
        raise Fault(f"{shape_text(shape)} cannot be built. Give 0 to {MAX_ELEMENTS:,} elements.")


def shaped(items: Sequence[Value], shape: tuple[int, ...]) -> Value:
    return np.fromiter(items, object, len(items)).reshape(shape) if shape else items[0]


def stacked(items: Sequence[Value]) -> np.ndarray:
    shapes = {shape_of(item) for item in items}
    if len(shapes) > 1:
        raise Fault("the elements of an array differ in size. Make them equal.")
    shape = (len(items), *next(iter(shapes), ()))
    check_size(shape)
    return shaped([element for item in items for element in elements(item)], shape)


def filled(value: Value, *sizes: Value) -> Value:
    shape = (*(whole(size, "a size") for size in sizes), *shape_of(value))
    check_size(shape)
    return shaped(elements(value) * prod(shape[: len(sizes)]), shape)


def joined(axis: int, parts: Sequence[Value]) -> np.ndarray:
    try:
        return np.concatenate(parts, axis=axis)
    except (ValueError, TypeError):
        raise Fault("the arrays to be joined differ in size. Make them fit.") from None


def whole(value: Value, purpose: str) -> int:
    value = settle(value, purpose)
    if type(value) is not int:
        raise Fault(f"{purpose} must be an Integer. Declare it so, or use integer().")
    return value


def mapped(function: Callable[..., Value], *operands: Value) -> Value:
    """Apply a function of scalars to each element. A scalar goes with every element."""
    shapes = {operand.shape for operand in operands if isinstance(operand, np.ndarray)}
    if not shapes:
        return function(*operands)
    if len(shapes) > 1:
        raise mismatch(*sorted(shapes)[:2])
    shape = shapes.pop()
    columns = [elements(x) if shape_of(x) else [x] * prod(shape) for x in operands]
    return shaped(list(map(function, *columns)), shape)


def mismatch(first: Sequence[int], second: Sequence[int]) -> Fault:
    return Fault(f"{shape_text(first)} meets {shape_text(second)}. Make their sizes equal.")


def apply(operation: str, *operands: Value) -> Value:
    for operand in operands:
        if isinstance(operand, np.ndarray):
            return mapped(functools.partial(apply, operation), *operands)
    check_operands(operation, operands)
    return make(operation, *operands)


def reduced(operation: str, value: Value, empty: Value) -> Value:
    items = elements(value)
    if not items and empty is None:
        raise Fault(f"'{operation}' of an empty array has no value. Give it an element.")
    return functools.reduce(functools.partial(apply, operation), items) if items else empty


def binary(operator: str, left: Value, right: Value) -> Value:
    left_shape, right_shape = shape_of(left), shape_of(right)
    if operator == "+" and isinstance(left, str) and isinstance(right, str):
        return left + right
    if (left_shape or right_shape) and not operator.startswith("."):
        if operator == "*" and left_shape and right_shape:
            return _product(left, right)
        if operator in ("+", "-", "and", "or"):
            if left_shape != right_shape:
                raise mismatch(left_shape, right_shape)
        elif operator != "*" and (operator != "/" or right_shape):
            raise unsupported(f"'{operator.split()[-1]}' on an array")
    return apply("!=" if operator == "<>" else operator.lstrip("."), left, right)


def _product(left: np.ndarray, right: np.ndarray) -> Value:
    if max(left.ndim, right.ndim) > 2 or left.shape[-1] != right.shape[0]:
        raise Fault(
            f"{shape_text(left.shape)} cannot be multiplied by {shape_text(right.shape)}. "
            "Check the sizes, or write .* for the product of elements."
        )
    rows = left if left.ndim == 2 else [left]
    columns = right.T if right.ndim == 2 else [right]
    sums = [reduced("+", apply("*", row, column), 0) for row in rows for column in columns]
    return shaped(sums, left.shape[:-1] + right.shape[1:])


def position(value: Value, size: int) -> int:
    index = value if type(value) is int else whole(value, "a subscript")
    if not 1 <= index <= size:
        raise Fault(f"the subscript {index} is outside 1:{size}. Check it and the array's size.")
    return index - 1


def selection(shape: tuple[int, ...], subscripts: Sequence[Value]) -> tuple:
    """Modelica's subscripts as NumPy's. Each array among them picks along its own axis."""
    picks = [
        position(subscript, size)
        if not isinstance(subscript, np.ndarray)
        else [position(item, size) for item in subscript]
        for subscript, size in zip(subscripts, shape, strict=False)
    ]
    lists = [pick for pick in picks if isinstance(pick, list)]
    if not lists:
        return tuple(picks)
    grids = iter(np.ix_(*lists))
    return tuple(next(grids) if isinstance(pick, list) else pick for pick in picks)
