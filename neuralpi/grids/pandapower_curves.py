"""The curves of pandapower's table `characteristic`, made again from their points alone."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator, interp1d

from neuralpi.common.errors import InputError
from neuralpi.grids.case import excerpt

Curve = Callable[[float], np.ndarray]


def read_curve(path: Path, index: Any, stored: Any) -> Curve:
    """One that cannot be read is a fault only if a transformer uses it."""

    def curve(x: float) -> np.ndarray:
        kind = stored.get("_class") if isinstance(stored, dict) else None
        if kind not in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic"):
            raise InputError(
                f"{path}: a transformer's impedance follows characteristic {excerpt(str(index))}, "
                f"whose class '{excerpt(str(kind))}' is not read. "
                "Give its values in trafo_characteristic_table."
            )
        fields = _plain(stored)
        if kind == "Characteristic":
            return np.asarray(np.interp(x, fields["x_vals"], fields["y_vals"]))
        if kind == "SplineCharacteristic":
            return _spline(fields, fields["x_vals"], fields["y_vals"], x)
        return 10 ** _spline(fields, fields["_x_vals"], fields["_y_vals"], np.log10(x))

    return curve


def _spline(fields: dict[str, Any], xs: Any, ys: Any, x: float) -> np.ndarray:
    options = fields.get("kwargs") or fields  # where older versions keep them
    if fields.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(xs, ys, extrapolate=options.get("extrapolate"))(x)
    beyond = options.get("fill_value", "extrapolate")
    beyond = tuple(beyond) if isinstance(beyond, list) else beyond
    kind = options.get("kind", "quadratic")
    return interp1d(xs, ys, kind, bounds_error=False, fill_value=beyond)(x)


def _plain(value: Any) -> Any:
    """Without the wrappers in which pandapower stores arrays, tuples and NumPy's numbers."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_object" not in value:
        return {key: _plain(item) for key, item in value.items()}
    inner = value["_object"]
    inner = _plain(json.loads(inner) if isinstance(inner, str) else inner)
    return inner["data"] if value.get("_class") == "Series" else inner
