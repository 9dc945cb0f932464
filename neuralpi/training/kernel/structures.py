"""The structures of `context.h` and `runtime.c`, and a curve in the form of a `Table`."""

import ctypes
import functools
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.systems.functions import Curve

_OVERREAD = 16


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Table(ctypes.Structure):
    _fields_ = _fields(
        (ctypes.c_int64, "rows pieces depth gradient_at"), (ctypes.c_void_p, "values")
    )


class Job(ctypes.Structure):
    _fields_ = _fields(
        (ctypes.c_void_p, "program shared weights rows scenarios index tables"),
        (ctypes.c_int64, "batch steps substeps gradient_from segment"),
        (ctypes.c_int64, "shares next_share gradient_size"),
        (ctypes.c_void_p, "results gradients"),
    )


def packed(curve: Curve, real: Any, gradient_at: int) -> tuple[Table, np.ndarray]:
    """The table, and the values that it points into."""
    rows, pieces = curve.slopes.shape
    depth = (pieces - 1).bit_length()
    values = np.zeros(rows * 3 * 2**depth + _OVERREAD, real)
    runs = values[:-_OVERREAD].reshape(rows, 3, -1)
    runs[:, 0] = np.inf
    runs[:, 0, _heap_places(depth)[: pieces - 1]] = curve.knots
    runs[:, 1, :pieces], runs[:, 2, :pieces] = curve.slopes, curve.intercepts
    return Table(rows, pieces, depth, gradient_at, values.ctypes.data), values


def curve_gradient(curve: Curve, pairs: Array) -> tuple[Array, Array]:
    """The gradient by knots and slopes, from that by each piece's slope and intercept."""
    by_slope, by_intercept = np.moveaxis(pairs.reshape(*curve.slopes.shape, 2), 2, 0)
    middle = curve.knots.shape[1] // 2
    by_drop = np.zeros_like(curve.knots)
    by_drop[:, : middle + 1] = -np.cumsum(by_intercept[:, : middle + 1], axis=1)
    by_drop[:, middle:] += np.cumsum(by_intercept[:, :middle:-1], axis=1)[:, ::-1]
    by_slope, by_bend = by_slope.copy(), by_drop * curve.knots
    by_slope[:, :-1] += by_bend
    by_slope[:, 1:] -= by_bend
    return -np.diff(curve.slopes, axis=1) * by_drop, by_slope


@functools.cache
def _heap_places(depth: int) -> np.ndarray:
    """Where each of 2^depth − 1 ascending knots stands in a binary search tree stored as a heap."""
    number = np.arange(1, 2**depth)
    return (number + 2**depth) // (2 * (number & -number))
