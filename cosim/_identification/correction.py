"""The learned correction: a few nonlinear terms, chosen from many by what they explain.

The terms are functions of measured signals, so their effect on the residual is linear in their
coefficients, and least squares finds those. So it does the effect of `y_start`.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.signal import lfilter

from cosim._identification.linear import Linear, convolve, shifted
from neuralpi.common.arrays import Array
from neuralpi.systems.plants.fitted import NO_FLOOR, Terms
from neuralpi.tracing.ops import NUMPY

MOST_TERMS = 24
_TERMS_AT_ONCE = 6
_KNOTS = (0.0, 0.1, 0.3, 0.55, 0.8)
"""As shares of the way from rest to a signal's extreme."""
_MOST_CANDIDATES = 1200
_MOST_UNKNOWNS = 600
_ROWS = 6000
_WORTH_IT = 0.85
"""More terms must bring the held-out error down to this share."""
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Runs:
    """[samples, entries, runs], counted from rest. The others are set against run 0.

    That removes whatever all runs share: the start, and events inside the plant.
    """

    outputs: Array
    inputs: Array
    starts: Array
    """[nodes, runs]: `y_start`."""
    valid: np.ndarray
    """[samples, runs]"""
    held_out: np.ndarray
    """[runs]"""


@dataclass(frozen=True, eq=False)
class Correction:
    terms: Terms
    e: Array
    start: Array
    span: Array
    error: float
    """On the held-out runs, relative to how much they differ from run 0."""


def no_terms(signals: int) -> Terms:
    return Terms(np.zeros((2, 0, signals)), np.zeros((2, 0)), np.zeros((2, 0)))


def first_terms(terms: Terms, count: int) -> Terms:
    return _taken(terms, list(range(count)))


def corrections(model: Linear, runs: Runs, known: Terms, enough: float) -> list[Correction]:
    """First the one with no terms, and then the best that begins with the `known` ones, if any."""
    problem = _Problem(model, runs)
    plain, residual = problem.solve(no_terms(problem.z.shape[1]))
    best = plain
    if len(known) and plain.error > enough / 3:
        best, residual = problem.solve(known)
    terms, candidates = known, _candidates(problem.span, model.feedback.shape[1])
    most = min(MOST_TERMS, _MOST_UNKNOWNS // len(model.a))
    while best.error > enough and len(terms) < most:
        chosen = problem.most_telling(terms, candidates, residual, most - len(terms))
        richer, left = problem.solve(_joined(terms, _taken(candidates, chosen)))
        if not richer.error < _WORTH_IT * best.error:
            break
        best, terms, residual = richer, richer.terms, left
    return [plain, best] if best.error < _WORTH_IT * plain.error else [plain]


def explained(model: Linear, correction: Correction, outputs: Array, inputs: Array) -> Array:
    """What the terms add to the outputs of these runs."""
    if not len(correction.terms):
        return np.zeros_like(outputs)
    z = np.concatenate([outputs, model.arrived(inputs)], axis=1)
    values = _values(correction.terms, np.clip(z, *correction.span[..., None]))
    return shifted(convolve(model.observability(len(z)) @ correction.e, values), 1)


class _Problem:
    def __init__(self, model: Linear, runs: Runs) -> None:
        self.model, self.runs = model, runs
        self.z = np.concatenate([runs.outputs, model.arrived(runs.inputs)], axis=1)
        self.span = np.array([self.z.min(axis=(0, 2)), self.z.max(axis=(0, 2))])
        moves = _against_first(runs.outputs) * runs.valid[:, None]
        sizes = np.sqrt(np.square(moves).sum(axis=0))
        scale = np.where(sizes.any(axis=1), np.linalg.norm(sizes, axis=1), np.inf)
        # A small run counts nearly as much as a large one, since the loop ends near rest.
        of_run = np.linalg.norm(sizes / scale[:, None], axis=0)
        of_run = 1 / (of_run + 0.3 * of_run.mean() + 1e-300)
        self.weights = runs.valid[:, None] * of_run / scale[:, None]
        self.target = self.weights * _against_first(model.residual(runs.outputs, runs.inputs))
        self.size = np.linalg.norm((self.weights * moves)[..., runs.held_out]) or 1.0
        self.observability = model.observability(len(self.z))

    def solve(self, terms: Terms) -> tuple[Correction, Array]:
        """The correction with these terms, and the weighted residual that it leaves."""
        model, runs, n = self.model, self.runs, len(self.model.a)
        values, starts = _against_first(_values(terms, self.z)), _against_first(runs.starts)
        moved = np.flatnonzero(starts.any(axis=1))
        allowed = model.keeping_together(np.eye(n))
        reach = (self.observability @ allowed).reshape(len(values), -1, 1)
        unknowns = n * (len(terms) + len(moved))
        gram, moment = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        stride = max(1, self.target.size * unknowns**2 // 10**9)
        kept = np.unique(np.r_[: min(20, len(values)), : len(values) : stride])
        for run in np.flatnonzero(~runs.held_out)[1:] if unknowns else ():
            of_terms = shifted(convolve(reach, values[:, None, :, run]), 1)[kept]
            of_terms = of_terms.reshape(*self.observability[kept].shape, len(terms))
            of_start = self.observability[kept, ..., None] * starts[moved, run]
            rows = (
                np.concatenate([of_terms, of_start], axis=3)
                * self.weights[kept, :, run, None, None]
            )
            rows = rows.reshape(-1, unknowns)
            gram += rows.T @ rows
            moment += rows.T @ self.target[kept, :, run].ravel()
        found = _least_squares(gram, moment).reshape(n, -1)
        e, start = allowed @ found[:, : len(terms)], np.zeros((n, len(starts)))
        start[:, moved] = found[:, len(terms) :]
        fitted = shifted(convolve(self.observability @ e, values), 1) if len(terms) else 0.0
        residual = self.target - self.weights * (fitted + self.observability @ start @ starts)
        error = float(np.linalg.norm(residual[..., runs.held_out]) / self.size)
        return Correction(terms, e, start, self.span, error), residual

    def most_telling(
        self, known: Terms, candidates: Terms, residual: Array, room: int
    ) -> list[int]:
        """Greedy least squares, with two lags that stand in for the way through the plant."""
        fitting = np.flatnonzero(~self.runs.held_out)[1:]
        stride = max(1, len(residual) * len(fitting) // _ROWS)
        energy = np.square(self.observability / self.model.output_scale[:, None]).sum(axis=(1, 2))
        slow = max(2.0, float(np.searchsorted(energy.cumsum(), 0.7 * energy.sum())))
        every, paces = _joined(known, candidates), (1 / slow, min(1.0, 5 / slow))
        first, parts = _values(every, self.z[..., :1])[..., 0], []
        for run in fitting:
            values = _values(every, self.z[..., [run]])[..., 0] - first
            values *= self.weights[:, :, run].max(axis=1)[:, None]
            parts.append([lfilter([0, a], [1, a - 1], values, axis=0)[::stride] for a in paces])
        columns = np.concatenate(parts, axis=1).transpose(2, 0, 1)
        left = np.concatenate([residual[::stride, :, run] for run in fitting])
        floor = 1e-8 * np.square(columns).sum(axis=2) + 1e-300
        chosen: list[int] = []
        for step in range(len(known) + min(_TERMS_AT_ONCE, room)):
            gains = np.square(columns @ left).sum(axis=2) / (np.square(columns).sum(axis=2) + floor)
            chosen.append(step if step < len(known) else int(gains.max(axis=1).argmax()))
            for lag in range(len(paces)):
                unit = columns[chosen[-1], lag]
                unit = unit / np.sqrt(unit @ unit + floor[chosen[-1], lag])
                left = left - np.outer(unit, unit @ left)
                columns = columns - (columns @ unit)[..., None] * unit
        return sorted({index - len(known) for index in chosen if index >= len(known)})


def _least_squares(gram: Array, moment: Array) -> Array:
    if not len(moment):
        return moment
    sizes = np.sqrt(gram.diagonal()) + 1e-12 * np.sqrt(gram.diagonal().max()) + 1e-300
    scaled = gram / sizes / sizes[:, None] + _RIDGE * np.eye(len(gram))
    return linalg.cho_solve(linalg.cho_factor(scaled), moment / sizes) / sizes


def _candidates(span: Array, nodes: int) -> Terms:
    """Products of two signals, and bends in each signal and in the differences of the outputs."""
    size = np.abs(span).max(axis=0)
    moving, zero = np.flatnonzero(size), np.zeros(len(size))
    units = np.eye(len(size))
    scaled = {j: units[j] / size[j] for j in moving}
    one = (zero, -1.0, NO_FLOOR)
    sides = [
        (sign * scaled[j], (sign * span[:, j]).max() / size[j]) for j in moving for sign in (1, -1)
    ]
    for i, j in combinations(moving[moving < nodes], 2) if nodes <= 6 else ():
        sides += [(sign * (units[i] - units[j]) / max(size[i], size[j]), 0.5) for sign in (1, -1)]
    pairs: list[tuple] = [((scaled[j], 0.0, NO_FLOOR),) * 2 for j in moving]
    for weights, extreme in sides:
        if extreme > 0.01:
            pairs += [((weights, 0.0, 0.0),) * 2, ((weights, 0.5 * extreme, 0.0),) * 2]
            pairs += [((weights, knot * extreme, 0.0), one) for knot in _KNOTS]
    products = [tuple((scaled[k], 0.0, NO_FLOOR) for k in both) for both in combinations(moving, 2)]
    pairs = (pairs + products)[:_MOST_CANDIDATES]
    return Terms(
        *(np.array([[pair[k][part] for pair in pairs] for k in (0, 1)]) for part in range(3))
    )


def _values(terms: Terms, z: Array) -> Array:
    if not len(terms):
        return z[:, :0]
    return terms(NUMPY, z.transpose(0, 2, 1)).transpose(0, 2, 1)


def _against_first(series: Array) -> Array:
    return series - series[..., :1]


def _taken(terms: Terms, chosen: list[int]) -> Terms:
    return Terms(terms.weights[:, chosen], terms.knots[:, chosen], terms.floors[:, chosen])


def _joined(first: Terms, second: Terms) -> Terms:
    parts = zip(*((x.weights, x.knots, x.floors) for x in (first, second)), strict=True)
    return Terms(*(np.concatenate(both, axis=1) for both in parts))
