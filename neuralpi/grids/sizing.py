"""The choices that make a reduced grid a study: limits, scenarios, costs and timing.

Each follows from the case in such a way that the New England system comes out close to `ne39`.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from neuralpi.grids.case import Case
from neuralpi.grids.couplings import Couplings
from neuralpi.grids.machines import Machines

LIMIT_SHARE = 0.2  # of a node's capacity
MOST_STEPPED_NODES = 3
HORIZON = 4.0  # s
_DEFAULT_FREQUENCY = 60.0
_SAMPLE_TIMES = (0.01, 0.005, 0.002, 0.001)
_RADIANS_PER_SAMPLE = 0.3  # of the fastest swing mode
_STEP_ACCELERATION = 1.0  # Hz/s at the stepped machine
_STEP_ANGLE = 0.1  # rad across the stepped machine's lines
_STEP_SHARE = 0.5  # of the load at which the first node reaches its limit
_DEVIATION_PER_SECOND = 5.0
_EQUIVALENT_DEVIATION = 0.002  # Hz at every node that cost as much as meeting a typical step


@dataclass(frozen=True)
class Sizing:
    """The values of the study's keys, under their names there. Arrays have an entry per node."""

    frequency: float
    inertia: np.ndarray
    damping: np.ndarray
    limit: np.ndarray
    weight: np.ndarray
    load_step: np.ndarray
    stepped_nodes: int
    sample_time: float
    deviation: float
    fastest_mode: float  # Hz


def size_study(case: Case, machines: Machines, lines: Couplings) -> Sizing:
    frequency = case.frequency or _DEFAULT_FREQUENCY
    if case.frequency is None:
        case.assume(f"The case states no frequency, so it is taken as {frequency:g} Hz.")
    inertia, stiffness = 2 * machines.energy / frequency, lines.stiffness()
    fastest = math.sqrt(2 * math.pi * scipy.linalg.eigvalsh(stiffness, np.diag(inertia))[-1])
    fitting = (time for time in _SAMPLE_TIMES if time * fastest <= _RADIANS_PER_SAMPLE)
    sample_time = next(fitting, _SAMPLE_TIMES[-1])
    limit = LIMIT_SHARE * machines.capacity
    case.assume(
        f"Each node can raise or lower its power at once, by {LIMIT_SHARE:.0%} of its capacity."
    )
    stepped = min(MOST_STEPPED_NODES, len(inertia) // 2)
    share = 1 / machines.cost / (1 / machines.cost).sum()
    bounds = np.minimum(_STEP_ACCELERATION * inertia, _STEP_ANGLE * np.diag(stiffness))
    load_step = np.minimum(bounds, _STEP_SHARE * (limit / share).min() / stepped)
    deviation = _DEVIATION_PER_SECOND * sample_time
    # Shared optimally, a total action x costs x² / sum(1 / weight).
    typical_cost = deviation * _EQUIVALENT_DEVIATION * len(inertia)
    weight = typical_cost / np.mean(load_step**2) / share
    return Sizing(
        frequency,
        inertia,
        machines.damping / frequency,
        limit,
        weight,
        load_step,
        stepped,
        sample_time,
        deviation,
        fastest / (2 * math.pi),
    )
