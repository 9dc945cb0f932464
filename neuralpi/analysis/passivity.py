"""Passivity, coupling and a storage function, from a plant's linearisation."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from neuralpi.analysis.loci import frequencies
from neuralpi.analysis.loop_margins import dense, frequency_response
from neuralpi.analysis.steady_state import NEUTRAL
from neuralpi.common.arrays import Array
from neuralpi.systems.linear import linearize
from neuralpi.systems.plant import PlantModel
from neuralpi.tracing.ops import Signals

HIGHEST_RADIANS = 1.0
"""In a sample. Above it, the samples show more of the hold than of the plant."""
_SHIFT = 1e-7
_FEEDTHROUGH = 1e-6


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """From `u` to `y`, about a state."""

    plant: PlantModel
    state: Signals
    inputs: Signals

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return dense(linearize(self.plant, self.state, self.inputs, ["u"], ["y"]))

    @cached_property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.matrices[0])

    @property
    def is_unstable(self) -> bool:
        return bool(np.abs(self.poles).max() > 1 + 10 * NEUTRAL)

    @cached_property
    def _response(self) -> tuple[Array, np.ndarray]:
        """Half a sample ahead, which takes out the lag of holding the action."""
        radians = frequencies(self.poles[np.abs(self.poles - 1) > 10 * NEUTRAL])
        radians = np.append(radians[radians < HIGHEST_RADIANS], HIGHEST_RADIANS)
        ahead = np.exp(0.5j * radians)[:, None, None]
        return radians, ahead * frequency_response(self.matrices, radians)

    @cached_property
    def least_damping(self) -> tuple[float, float]:
        """The largest D for which the plant takes in D y² or more; and where, in rad/s.

        That is the least eigenvalue of the Hermitian part of the inverse of its response.
        """
        radians, response = self._response
        inverse = np.linalg.pinv(response)
        least = np.linalg.eigvalsh(inverse + inverse.conj().transpose(0, 2, 1))[:, 0] / 2
        least[np.abs(least) < 1e-9 * np.abs(inverse).max(axis=(1, 2))] = 0.0
        return float(least.min()), float(radians[least.argmin()] / self.plant.sample_time)

    @property
    def pieces(self) -> int:
        """Into how many groups the nodes fall that do not affect each other."""
        gains = np.abs(self._response[1])
        own = np.sqrt(gains.diagonal(axis1=1, axis2=2))
        coupled = (gains > 1e-8 * own[:, :, None] * own[:, None, :]).any(axis=0)
        return csgraph.connected_components(coupled, directed=False)[0]

    def storage(self, state: Signals, rest: Signals, inputs: Signals) -> Array:
        """As `Storage.storage`, for a plant that `has_storage`."""
        x = np.concatenate([state[name] - rest[name] for name in self.plant.states], axis=-1)
        return (x @ self._storage_matrix * x).sum(axis=-1) / 2

    @cached_property
    def has_storage(self) -> bool:
        if self.is_unstable or not self.least_damping[0] > 0:
            return False
        try:
            return bool(np.isfinite(self._storage_matrix).all())
        except (np.linalg.LinAlgError, ValueError):
            return False

    @cached_property
    def _storage_matrix(self) -> Array:
        """P of the positive-real lemma, for the plant in continuous time behind the samples.

        The Riccati equation needs a little feedthrough, and no pole on the imaginary axis.
        """
        a, b, c, _ = self.matrices
        states, nodes = b.shape
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a logarithm that is a little inaccurate
            held = scipy.linalg.logm(np.block([[a, b], [np.eye(nodes, states + nodes, states)]]))
        a, b = np.hsplit(held[:states].real, [states])
        feedthrough = _FEEDTHROUGH * np.diag(np.abs(self._response[1]).max(axis=0).diagonal())
        a, unweighted = a - _SHIFT * np.eye(states), np.zeros((states, states))
        least = scipy.linalg.solve_continuous_are(a, b, unweighted, -2 * feedthrough, s=-c.T)
        return least * self.plant.sample_time
