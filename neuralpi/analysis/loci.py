"""The characteristic loci of a loop: the eigenvalues of its response, along the unit circle.

The closed loop has a pole on the circle exactly where a locus passes through −1. So each locus
gives margins as the Nyquist curve of a single loop does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from neuralpi.common.arrays import Array

_A_DECADE = 5
_MOST_RESONANCES = 30
_LIGHT_DAMPING = 0.15
_LONGEST_STEP = 0.9
"""In the logarithm of a locus, from one frequency to the next."""
_ROUNDS = 6
_FAINT = 1e-6
_NEAR = np.log(3e3)
"""A locus that is further from the unit circle than this factor is not followed closely."""
_REFINEMENTS, _MOST_CONFIRMED = 8, 3
_CLOSE = 3e-3

Response = Callable[[Array], Any]
"""For frequencies in radians a sample, the loop's [frequencies, nodes, nodes]."""


@dataclass(frozen=True, eq=False)
class Crossings:
    radians: Array
    log: Any
    """The logarithm of the locus there: its log gain and its phase."""


class Loci:
    """The open and closed loop's `poles` say which frequencies matter. `delay` is in samples."""

    def __init__(self, response: Response, poles: Any, delay: float) -> None:
        self._response, self._delay = response, delay
        self.radians = frequencies(poles)
        logs = self._logs(self.radians)
        for _ in range(_ROUNDS):
            self._tracks = _tracked(logs)
            is_near = np.abs(self._tracks.real) < _NEAR
            steps = np.abs(np.diff(self._tracks, axis=0)) * (is_near[1:] | is_near[:-1])
            # The loci of a large loop are so many that one always turns quickly somewhere.
            coarse = np.argsort(-steps.max(axis=1))[: max(2, 4000 // logs.shape[1] ** 2)]
            coarse = coarse[steps.max(axis=1)[coarse] > _LONGEST_STEP]
            if not len(coarse):
                break
            added = np.sqrt(self.radians[coarse] * self.radians[coarse + 1])
            self.radians = np.insert(self.radians, coarse + 1, added)
            logs = np.insert(logs, coarse + 1, self._logs(added), axis=0)
        else:
            self._tracks = _tracked(logs)

    def least(self, on_circle: bool, margin: Callable[[Crossings], Array]) -> tuple[float, float]:
        """The least margin, and its frequency, over the crossings of the unit circle or else of
        the negative real axis. Infinite, and NaN, where there is no crossing."""
        radians, logs = self.radians, self._tracks - 1j * self._delay * self.radians[:, None]
        if on_circle:
            first, last = logs[:-1].real, logs[1:].real
        else:  # the next odd multiple of π, in the direction in which the phase moves
            turns = (logs.imag - np.pi) / (2 * np.pi)
            level = np.where(turns[1:] < turns[:-1], np.floor(turns[:-1]), np.ceil(turns[:-1]))
            first, last = 2 * np.pi * (turns[:-1] - level), 2 * np.pi * (turns[1:] - level)
        rows, columns = np.nonzero((first * last <= 0) & (first != last))
        ends = (radians[rows], logs[rows, columns]), (radians[rows + 1], logs[rows + 1, columns])
        misses = first[rows, columns], last[rows, columns]
        rough = margin(_between(*ends, *misses))
        best = self._at_the_ends(logs, on_circle, margin)
        confirmed = 0
        for k in np.argsort(rough):
            if not rough[k] < 1.1 * best[0] or confirmed == _MOST_CONFIRMED:
                break
            low, high = ((at[k], log[k]) for at, log in ends)
            if found := self._refined(low, high, misses[0][k], misses[1][k], on_circle):
                best = min(best, (float(margin(found)[0]), float(found.radians[0])))
                confirmed += 1
        return best

    def _at_the_ends(
        self, logs: Any, on_circle: bool, margin: Callable[[Crossings], Array]
    ) -> tuple[float, float]:
        """At zero frequency and at the Nyquist frequency a locus may end on the real axis."""
        if on_circle:
            return np.inf, np.nan
        is_flat = np.abs(logs[1] - logs[0]) < 0.05
        ends = np.concatenate([logs[0, is_flat], logs[-1]])
        radians = np.repeat([0.0, np.pi], [is_flat.sum(), logs.shape[1]])
        on_axis = np.cos(ends.imag) < np.where(radians, -1 + 1e-9, -0.99)
        margins = np.where(on_axis, margin(Crossings(radians, ends)), np.inf)
        k = margins.argmin()
        return (float(margins[k]), float(radians[k])) if margins[k] < np.inf else (np.inf, np.nan)

    def _refined(
        self, low: Any, high: Any, below: Any, above: Any, on_circle: bool
    ) -> Crossings | None:
        """By false position, along the eigenvalue that is nearest to where the locus should be.

        None if no locus crosses there: where loci crowd, a track may jump from one to another.
        """
        last = np.inf
        for _ in range(_REFINEMENTS):
            guess = _between(low, high, below, above)
            logs = self._logs(guess.radians)[0] - 1j * self._delay * guess.radians
            apart = _wrapped(logs - guess.log)
            step = apart[np.abs(apart).argmin()]
            miss, there = step.real if on_circle else step.imag, (guess.radians, guess.log + step)
            if miss * below > 0:
                low, below = there, miss
            else:
                high, above = there, miss
            if abs(step) < _CLOSE:
                return _between(low, high, below, above)
            if abs(step) > 0.9 * last:
                break
            last = abs(step)
        return Crossings(*there) if abs(miss) < _CLOSE else None

    def _logs(self, radians: Array) -> Any:
        values = np.linalg.eigvals(self._response(radians))
        return np.log(np.where(np.abs(values) < _FAINT, _FAINT, values).astype(complex))


def _between(low: Any, high: Any, below: Any, above: Any) -> Crossings:
    share = np.atleast_1d(below / (below - above))
    return Crossings(low[0] * (high[0] / low[0]) ** share, low[1] + share * (high[1] - low[1]))


def _wrapped(log: Any) -> Any:
    return log - 2j * np.pi * np.round(log.imag / (2 * np.pi))


def _tracked(logs: Any) -> Any:
    """Each column as one locus, with no jump of its phase."""
    tracks = logs.copy()
    for row in range(1, len(logs)):
        steps = _wrapped(logs[row] - tracks[row - 1][:, None])
        tracks[row] = tracks[row - 1] + steps[linear_sum_assignment(np.abs(steps) ** 2)]
    return tracks


def frequencies(poles: Any) -> Array:
    rates = np.log(poles[np.abs(poles) > _FAINT].astype(complex))
    slowest = min(np.abs(rates).min(initial=1.0), 1.0) / 30
    spaced = np.geomspace(slowest, np.pi, int(_A_DECADE * np.log10(np.pi / slowest)) + 2)
    damping = np.abs(rates.real) / np.abs(rates)
    order = np.argsort(damping)
    light = rates[order[(damping[order] < _LIGHT_DAMPING) & (rates.imag[order] > 0)]]
    light = light[:_MOST_RESONANCES]
    widths = np.maximum(np.abs(light.real), 1e-6 * light.imag)
    near = np.concatenate([light.imag - widths, light.imag + widths, [1.6, 2.5]])
    return np.union1d(spaced, near[(near > slowest) & (near < np.pi)])
