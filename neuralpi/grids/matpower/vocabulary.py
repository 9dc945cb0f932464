"""The constants, operators and functions that a case file may use. All of them only compute."""

from collections.abc import Callable
from typing import Any

import numpy as np

from neuralpi.grids.matpower.tokens import NotUnderstood

MOST_ENTRIES = 10_000_000


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in the order of its outputs.
COLUMN_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

MESSAGES = ("disp", "fprintf", "warning")

CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "eps": np.finfo(float).eps,
    "true": True,
    "false": False,
}

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def check_size(*shape: float) -> None:
    if not (np.prod(shape, dtype=float) <= MOST_ENTRIES and max(shape) <= MOST_ENTRIES):
        raise NotUnderstood(f"the result would have more than {MOST_ENTRIES:,} entries")


def combine(symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply an operator. Of the matrix operators, only their use with single numbers is known."""
    if symbol in ("*", "/", "^"):
        single = {"*": min(left.size, right.size), "/": right.size, "^": left.size * right.size}
        if single[symbol] > 1:
            raise NotUnderstood(f"the matrix operation '{symbol}' is not followed")
        symbol = "." + symbol
    check_size(*np.broadcast_shapes(left.shape, right.shape))
    return ELEMENTWISE[symbol](left.astype(float), right.astype(float))


def _filled(value: float) -> Callable[..., np.ndarray]:
    def fill(rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        shape = rows.ravel() if columns is None else np.array([rows.item(), columns.item()])
        shape = np.broadcast_to(shape, 2)
        check_size(*shape)
        return np.full(shape.astype(int), value)

    return fill


def _size(value: np.ndarray, axis: np.ndarray | None = None) -> Any:
    return value.shape if axis is None else {1: len(value), 2: value.shape[1]}[axis.item()]


def _find(value: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(value.ravel(order="F")) + 1.0
    return found if len(value) == 1 else found[:, None]


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy would take a second argument as the place for the result."""
    return lambda value: function(value.astype(float))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: _of_one(getattr(np, name))
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "isinf", "isnan")
    },
    **{f"a{name}": _of_one(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "size": _size,
    "find": _find,
    "numel": lambda value: value.size,
    "length": lambda value: max(value.shape) if value.size else 0,
    "isempty": lambda value: value.size == 0,
    "sum": lambda value: value.sum(axis=1 if len(value) == 1 else 0),
}
