"""The swing modes of the reduced model and of the full one, to show how far they agree."""

from typing import Any

import numpy as np
import scipy.linalg

from cosim._simulators.andes_case import andes_log
from neuralpi.common.arrays import Array
from neuralpi.study.native_plants import GridPlant
from neuralpi.systems.linear import linearize
from neuralpi.systems.plants.grid import Grid
from neuralpi.tracing.ops import NUMPY

_SHOWN = 3
_RADIANS_A_STEP = 1e-3
_MAX_STATES = 1500  # dense eigenvectors take the cube of this
_SLOWEST = 0.1  # Hz; below it lies the governors' common mode, in which no rotors swing apart


def reduced_modes(plant: GridPlant) -> Array:
    """The eigenvalues of the swing equation's oscillations about rest, slowest first."""
    # So short a step keeps every mode far below the Nyquist frequency.
    grid = Grid(plant, _RADIANS_A_STEP / (Grid(plant, 1.0).fastest_rate or 1.0))
    inputs = grid.completed(NUMPY, {})
    step = linearize(grid, grid.initial_state(NUMPY, inputs), inputs, ["u"], ["y"]).a.toarray()
    poles = np.linalg.eigvals(step)
    values = np.log(poles[poles.imag > 0]) / grid.sample_time
    return _slowest_first(values[values.imag > 1e-3])


def full_modes(system: Any) -> Array:
    """The oscillations in ANDES in which rotor angles and speeds take the greater part."""
    with andes_log():
        matrix = np.array(system.EIG.calc_As())
    values, left, right = scipy.linalg.eig(matrix, left=True)
    participation = np.abs(left) * np.abs(right)
    rotors = {
        system.dae.x_name[address]
        for model in system.SynGen.models.values()
        for address in (*model.delta.a, *model.omega.a)
    }
    of_rotor = np.array([name in rotors for name in system.EIG.x_name])
    swings = participation[of_rotor].sum(axis=0) > participation[~of_rotor].sum(axis=0)
    return _slowest_first(values[swings & (values.imag > 2 * np.pi * _SLOWEST)])


def _slowest_first(values: Array) -> Array:
    return values[np.argsort(values.imag)]


def modes_note(plant: GridPlant, system: Any) -> str:
    if system.dae.n > _MAX_STATES:
        return f"Swing modes are not compared: the case has over {_MAX_STATES:,} states."
    return (
        f"The slowest swing modes, with their damping ratios, are {_listed(reduced_modes(plant))} "
        f"in the reduced model and {_listed(full_modes(system))} in ANDES."
    )


def _listed(modes: Array) -> str:
    each = [f"{m.imag / (2 * np.pi):.3f} Hz ({-m.real / abs(m):.1%})" for m in modes[:_SHOWN]]
    return ", ".join(each) or "none"
