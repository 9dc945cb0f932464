"""The functions that Modelica has built in."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fmu_models._modelica import arrays
from fmu_models._modelica.arrays import apply, filled, mapped, reduced, shape_of, whole
from fmu_models._modelica.faults import Fault, unsupported
from fmu_models._modelica.graph import MATH, Node, Scalar, Value, make

REFUSED = frozenset({
    "Clock", "actualStream", "cardinality", "change", "cross", "delay", "edge", "hold", "inStream",
    "initial", "outerProduct", "pre", "previous", "reinit", "sample", "semiLinear", "skew",
    "spatialDistribution", "symmetric", "terminal", "terminate", "Integer", "array", "backSample",
    "firstTick", "getInstanceName", "interval", "matrix", "noClock", "promote", "scalar",
    "shiftSample", "subSample", "superSample", "vector",
})  # fmt: skip


def _der(value: Value) -> Value:
    if isinstance(value, int | float) or getattr(value, "role", "") == "parameter":
        return 0.0
    if not isinstance(value, Scalar):
        raise unsupported("der() of an expression")
    if value.role != "unknown":
        what = {"input": f"the input '{value.name}'", "time": "time"}.get(value.role, value.name)
        raise unsupported(f"der() of {what}")
    if value.derivative is None:
        value.derivative = Scalar(f"der({value.name})", "derivative")
    return value.derivative


def _size(value: Value, axis: Value = None) -> Value:
    shape = shape_of(value)
    if axis is None:
        return arrays.stacked(shape)
    return shape[arrays.position(axis, len(shape))]


def _extreme(name: str, first: Value, second: Value = None) -> Value:
    return reduced(name, first, None) if second is None else apply(name, first, second)


def _sign(x: Value) -> Value:
    return make("if", apply(">", x, 0), 1, make("if", apply("<", x, 0), -1, 0))


def _ceil(x: Value) -> Value:
    return apply("neg", apply("floor", apply("neg", x)))


def _div(x: Value, y: Value) -> Value:
    ratio = apply("/", x, y)
    return make("if", apply("<", ratio, 0), _ceil(ratio), apply("floor", ratio))


def _mod(x: Value, y: Value) -> Value:
    return apply("-", x, apply("*", apply("floor", apply("/", x, y)), y))


def _rem(x: Value, y: Value) -> Value:
    return apply("-", x, apply("*", _div(x, y), y))


def _linspace(first: Value, last: Value, count: Value) -> Value:
    size = whole(count, "a size")
    arrays.check_size([size])
    shares = arrays.stacked([k / max(size - 1, 1) for k in range(size)])
    return apply("+", first, apply("*", apply("-", last, first), shares))


def _diagonal(values: Value) -> Value:
    if len(shape_of(values)) != 1:
        raise Fault("diagonal() takes a vector. Check its argument.")
    matrix = filled(0, len(values), len(values))
    np.fill_diagonal(matrix, values)
    return matrix


def _transpose(matrix: Value) -> Value:
    if len(shape_of(matrix)) < 2:
        raise Fault("transpose() takes a matrix. Check its argument.")
    return matrix.swapaxes(0, 1)


def _string(value: Value) -> str:
    """Only the messages of assertions use it, and those are fixed when the FMU is built."""
    return getattr(value, "name", "...") if isinstance(value, Node) else str(value)


def _each(function: Callable[..., Value], count: int) -> Callable[..., Value]:
    if count == 1:
        return lambda x: mapped(function, x)
    return lambda x, y: mapped(function, x, y)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _each(functools.partial(apply, name), 1) for name in (*MATH, "sqrt", "abs", "floor")},
    "atan2": lambda y, x: apply("atan2", y, x),
    "integer": lambda x: apply("floor", x),
    "ceil": _ceil,
    "der": _each(_der, 1),
    "sign": _each(_sign, 1),
    "div": _each(_div, 2),
    "mod": _each(_mod, 2),
    "rem": _each(_rem, 2),
    "min": functools.partial(_extreme, "min"),
    "max": functools.partial(_extreme, "max"),
    "sum": lambda values: reduced("+", values, 0),
    "product": lambda values: reduced("*", values, 1),
    "size": _size,
    "ndims": lambda value: len(shape_of(value)),
    "fill": filled,
    "zeros": functools.partial(filled, 0),
    "ones": functools.partial(filled, 1),
    "identity": lambda size: _diagonal(filled(1, size)),
    "diagonal": _diagonal,
    "linspace": _linspace,
    "transpose": _transpose,
    "cat": lambda axis, *parts: arrays.joined(arrays.position(axis, 9), parts),
    "noEvent": lambda value: value,
    "smooth": lambda _, value: value,
    "homotopy": lambda actual, _: actual,
    "String": _string,
}
FUNCTIONS |= {f"Modelica.Math.{name}": FUNCTIONS[name] for name in (*MATH, "atan2")}


def value_range(bounds: list[Value]) -> np.ndarray:
    if not all(type(bound) in (int, float) and math.isfinite(bound) for bound in bounds):
        raise Fault("a range needs finite numbers. Check its bounds.")
    first, step, last = bounds if len(bounds) == 3 else (bounds[0], 1, bounds[1])
    if step == 0:
        raise Fault("the step of a range is zero. Give another.")
    count = math.floor(max(min((last - first) / step + 1e-10, 1e18), -1)) + 1
    arrays.check_size([count])
    return arrays.shaped([first + k * step for k in range(count)], (count,))
