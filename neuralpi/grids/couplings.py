"""Choosing the lines of the study from the reduced network, in which every pair is coupled.

Simply dropping weak couplings would slow the inter-area modes, which thousands of them carry
together. So the lines that stay are refitted, and the remaining error is measured: where the
thinned stiffness matrix lies between a and b times the full one, every swing frequency lies
between sqrt(a) and sqrt(b) times its full value, whatever the inertias.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from neuralpi.grids.case import Case
from neuralpi.grids.laplacians import across, best_pairs, grounded_inverse, laplacian
from neuralpi.grids.reduction import Reduction

# The guarantees need 90 degrees; the rest is room for the swing after a disturbance.
WIDEST_ANGLE = math.radians(75)
LINES_KEPT_WHOLE = 1225  # every pair of 50 nodes
LINES_PER_NODE = (12, 24, 40)  # tried in turn, until the error is as wanted
_WANTED_ERROR = 0.05
_NEGLIGIBLE = 1e-12  # of the strongest coupling
_GROWTH_ROUNDS = 12
_FIT_STEPS = 8


@dataclass(frozen=True)
class Couplings:
    """Line `l` joins nodes `heads[l]` and `tails[l]`, counted from 0."""

    angle: np.ndarray
    heads: np.ndarray
    tails: np.ndarray
    b: np.ndarray

    def stiffness(self) -> np.ndarray:
        """The change in each node's outflow with each angle, in p.u./rad."""
        weight = np.zeros((len(self.angle),) * 2)
        weight[self.heads, self.tails] = self.b
        return laplacian((weight + weight.T) * _cosines(self.angle))


def choose_lines(reduction: Reduction, case: Case) -> Couplings:
    nodes = len(reduction.angle)
    # A floor keeps far-off machines attached where rounding has left nothing of their coupling.
    floor = _NEGLIGIBLE * reduction.coupling.max()
    coupling = np.maximum(reduction.coupling, floor) * ~np.eye(nodes, dtype=bool)
    angle = _stable_angles(coupling, reduction.angle, case)
    allowed = _narrow(angle)
    pairs, wide = nodes * (nodes - 1) // 2, np.count_nonzero(np.triu(~allowed, 1))
    if pairs > LINES_KEPT_WHOLE or wide:
        stiffness = coupling * _cosines(angle)
        for lines_per_node in LINES_PER_NODE:
            kept = _thinned(stiffness, allowed, max(LINES_KEPT_WHOLE, lines_per_node * nodes))
            if max(errors := _frequency_errors(stiffness, kept)) <= _WANTED_ERROR:
                break
        coupling = kept / np.where(allowed, _cosines(angle), 1)
        none_wide = f", none across more than {math.degrees(WIDEST_ANGLE):.0f} degrees,"
        lower, upper = (math.ceil(1000 * error) / 10 for error in errors)
        case.assume(
            f"Of {pairs} couplings, {np.count_nonzero(kept) // 2} are kept{none_wide * bool(wide)} "
            "and refitted to stand for the rest. That changes no swing frequency by more than "
            f"-{lower:g}% or +{upper:g}%."
        )
    heads, tails = np.nonzero(np.triu(coupling))
    return Couplings(angle, heads, tails, coupling[heads, tails])


def _cosines(angle: np.ndarray) -> np.ndarray:
    return np.cos(angle[:, None] - angle)


def _narrow(angle: np.ndarray) -> np.ndarray:
    within = abs(angle[:, None] - angle) <= WIDEST_ANGLE + 1e-12
    return within & ~np.eye(len(angle), dtype=bool)


def _grounded(weight: np.ndarray) -> np.ndarray:
    return laplacian(weight)[1:, 1:]


def _stable_angles(coupling: np.ndarray, angle: np.ndarray, case: Case) -> np.ndarray:
    """The rotor angles, drawn together if lines of a safe angle cannot hold them."""
    spread = np.ptp(angle)
    if spread <= WIDEST_ANGLE:
        return angle
    joined = connected_components(_narrow(angle))[0] == 1
    stiffness = _grounded(coupling * _cosines(angle))
    if joined and scipy.linalg.eigvalsh(stiffness, _grounded(coupling))[0] > math.cos(WIDEST_ANGLE):
        return angle
    case.assume(
        f"The rotor angles span {math.degrees(spread):.0f} degrees, too wide for the guarantees, "
        f"and are scaled to span {math.degrees(WIDEST_ANGLE):.0f}. The study is therefore less "
        "heavily loaded than the case."
    )
    return angle * WIDEST_ANGLE / spread


def _thinned(full: np.ndarray, allowed: np.ndarray, budget: int) -> np.ndarray:
    """At most `budget` allowed lines, with weights whose Laplacian is close to that of `full`.

    It lowers the sum of squares of (thinned / full - 1) over the generalised eigenvalues, by
    multiplicative steps that keep weights positive, and adds the lines that would lower it most.
    """
    inverse = grounded_inverse(laplacian(full))
    resistance = across(inverse)
    importance = np.triu(full * resistance * allowed)
    tree = minimum_spanning_tree(-importance).toarray() != 0
    tree |= tree.T
    start = budget if allowed.sum() <= 2 * budget else budget // 3
    kept = np.where(tree | _largest(importance * ~tree, start - len(full)), full, 0.0)
    for rounds_left in range(_GROWTH_ROUNDS, -2, -1):
        for _ in range(_FIT_STEPS):
            met = across(inverse @ laplacian(kept) @ inverse)
            kept *= resistance / met
        if rounds_left > 0:
            lack = (resistance - met) / resistance * (allowed & (kept == 0))
            count = int(budget - np.count_nonzero(kept) // 2) // rounds_left
            # Few at any one node, as several would mend the same fault.
            new = best_pairs(lack, count, np.full(len(full), math.ceil(3 * count / len(full))))
            kept[new] = (lack / resistance)[new] / 2
    return kept


def _largest(score: np.ndarray, count: int) -> np.ndarray:
    """A symmetric mask of the pairs with the `count` largest scores above zero."""
    upper = np.triu(score, 1).ravel()
    chosen = np.zeros(upper.size, bool)
    chosen[np.argsort(-upper, kind="stable")[:count]] = True
    mask = (chosen & (upper > 0)).reshape(score.shape)
    return mask | mask.T


def _frequency_errors(full: np.ndarray, kept: np.ndarray) -> tuple[float, float]:
    """By what fraction any swing frequency can have fallen, and risen."""
    ratios = np.sqrt(abs(scipy.linalg.eigvalsh(_grounded(kept), _grounded(full))))
    return max(1 - ratios[0], 0.0), max(ratios[-1] - 1, 0.0)
