"""Newton's method for the steady state of a sampled system, which may be one of a family.

Angles, gaps and the shares of integrators may rest anywhere, so the Jacobian is singular. Steps
are taken with its group inverse. That keeps whatever the system itself conserves, and so finds the
member of the family that the system would reach. States that nothing depends on may keep moving,
as the rotor angles of a grid do off its nominal frequency.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse import eye_array, issparse
from scipy.sparse.linalg import splu

from neuralpi.common.arrays import Array
from neuralpi.tracing.jacobian import Matrix, jacobian
from neuralpi.tracing.ops import NUMPY, Ops, Signals
from neuralpi.tracing.trace import trace

NEUTRAL = 1e-9
"""A mode that changes by less than this share in a sample neither grows nor decays."""
_TOLERANCE = 1e-13
_STANDSTILL = 1e-10
_ITERATIONS, _HALVINGS, _DOUBLINGS, _SECOND_TRIES = 30, 12, 8, 4

Change = Callable[[Ops, Signals], tuple[Signals, Signals]]
"""By how much each state changes in a sample, and the signals that must stand still."""


def steady_state(change: Change, start: Signals) -> Signals | None:
    """The state in which the system rests, sought from `start`; None where none is found."""
    system = _System(change, start)
    x = np.concatenate(list(start.values()), dtype=np.float64)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)
        for attempt in range(_SECOND_TRIES + 1):
            if (found := _newton(system, x)) is not None:
                return system.named(found)
            x = _follow(system, x, attempt * _DOUBLINGS)
    return None


def resolvent(slopes: Matrix, shift: float) -> Callable[[Array], Array]:
    """Solves (shift − slopes) x = b. It gives NaN where that has no solution."""
    if not issparse(slopes):
        factors = lu_factor(shift * np.eye(len(slopes)) - slopes, check_finite=False)
        return lambda b: lu_solve(factors, b, check_finite=False)
    try:
        return splu((shift * eye_array(slopes.shape[0]) - slopes).tocsc()).solve
    except RuntimeError:
        return lambda b: b * np.nan


@dataclass(frozen=True, eq=False)
class _Local:
    change: Array
    slopes: Matrix
    watched: Array
    watched_slopes: Matrix


class _System:
    def __init__(self, change: Change, start: Signals) -> None:
        self._sizes = {name: len(x) for name, x in start.items()}
        self._ends = np.cumsum(list(self._sizes.values()))

        def flat(ops: Ops, state: Signals) -> dict:
            changes, watched = change(ops, state)
            found = {k: ops.broadcast(changes[k], size) for k, size in self._sizes.items()}
            return found | {("watched", name): x for name, x in watched.items()}

        self._trace = trace(flat, self._sizes)

    def named(self, x: Array) -> Signals:
        return dict(zip(self._sizes, np.split(x, self._ends[:-1]), strict=True))

    def change(self, x: Array) -> Array:
        found = self._trace.evaluate(NUMPY, self.named(x))
        return np.concatenate([found[name] for name in self._sizes])

    def near(self, x: Array) -> _Local:
        found, slopes = jacobian(self._trace, self.named(x), list(self._sizes))
        values, n = np.concatenate(list(found.values())), len(x)
        return _Local(values[:n], slopes[:n], values[n:], slopes[n:])


def _newton(system: _System, x: Array) -> Array | None:
    floor = np.zeros_like(x)
    for _ in range(_ITERATIONS):
        local = system.near(x)
        solve = resolvent(local.slopes, NEUTRAL)
        # The size of the terms behind each change, so that no tolerance depends on units.
        size = np.abs(x) + abs(local.slopes) @ np.abs(x) + np.abs(local.change)
        floor = np.maximum(floor, 1e-3 * size)
        residual = _without_drift(solve, local.change)
        if not np.isfinite(residual).all():
            return None
        scale = size + floor + 1e-6 * size.max() + 1e-300
        if (np.abs(residual) <= _TOLERANCE * scale).all():
            return x if _stands_still(local, scale) else None
        step = solve(residual)
        scale = scale + np.abs(step)
        length = np.linalg.norm(step / scale)
        for share in 0.5 ** np.arange(_HALVINGS):
            left = solve(_without_drift(solve, system.change(x + share * step)))
            if np.linalg.norm(left / scale) <= (1 - share / 4) * length:
                break
        else:
            # Rounding can be all that is left.
            is_there = (np.abs(residual) <= _STANDSTILL * scale).all()
            return x if is_there and _stands_still(local, scale) else None
        x = x + share * step
    return None


def _without_drift(solve: Callable[[Array], Array], change: Array) -> Array:
    for _ in range(3):  # each pass leaves a share of rounding over NEUTRAL
        change = change - NEUTRAL * solve(change)
    return change


def _stands_still(local: _Local, scale: Array) -> bool:
    size = np.abs(local.watched) + abs(local.watched_slopes) @ scale
    return bool((np.abs(local.watched_slopes @ local.change) <= _STANDSTILL * size).all())


def _follow(system: _System, x: Array, first: int) -> Array:
    """Implicit steps of growing length, which lead past limits and knots as the system does."""
    for samples in 2.0 ** np.arange(first, first + _DOUBLINGS, 0.5):
        local = system.near(x)
        x = x + resolvent(local.slopes, 1 / samples)(local.change)
    return x
