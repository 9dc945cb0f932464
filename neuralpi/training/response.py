"""How each node's output answers its own action, at any frequency."""

import numpy as np
import scipy.linalg

from neuralpi.systems.linear import Linearization
from neuralpi.systems.plant import PlantModel

_MOST_STATES = 400
_FREQUENCIES = 400


class NodeResponses:
    """In a large plant that says which states are whose, the other nodes are held still."""

    def __init__(self, plant: PlantModel, linear: Linearization) -> None:
        nodes, states = np.arange(plant.nodes), np.arange(linear.a.shape[0])
        groups = [(nodes, states)]
        if len(states) > _MOST_STATES and (owners := _owners(plant)) is not None:
            groups = [(nodes[[i]], states[(owners == i).any(axis=1)]) for i in nodes]
        self._blocks = []
        for ports, own in groups:
            triangle, basis = scipy.linalg.schur(linear.a[own][:, own].toarray(), "complex")
            b, c = linear.b[own][:, ports].toarray(), linear.c[ports][:, own].toarray()
            self._blocks.append((triangle, basis.conj().T @ b, c @ basis))
        self._poles = np.concatenate([triangle.diagonal() for triangle, _, _ in self._blocks])

    @property
    def growth(self) -> float:
        """The factor by which the plant's least stable mode grows in a sample, or one."""
        return max(1.0, float(np.abs(self._poles).max()))

    def circle(self) -> np.ndarray:
        """Points along the unit circle up to the Nyquist frequency, and about each resonance."""
        radians = np.geomspace(1e-5, np.pi * (1 - 1e-9), _FREQUENCIES)
        if len(self._blocks) == 1:
            poles = self._poles[self._poles.imag > 0]
            widths = np.maximum(np.abs(1 - np.abs(poles)), 1e-9)[:, None]
            near = np.angle(poles)[:, None] + widths * np.array([-3, -1, -0.3, 0.3, 1, 3])
            radians = np.union1d(radians, near[(near > radians[0]) & (near < radians[-1])])
        return np.exp(1j * radians)

    def at(self, z: np.ndarray) -> np.ndarray:
        """[len(z), nodes]"""
        found = []
        for triangle, b, c in self._blocks:
            x = np.zeros((len(b), len(z), b.shape[1]), dtype=complex)
            for row in reversed(range(len(b))):
                later = np.tensordot(triangle[row, row + 1 :], x[row + 1 :], axes=1)
                x[row] = (b[row] + later) / (z - triangle[row, row])[:, None]
            found.append(np.einsum("ns,szn->zn", c, x))
        return np.hstack(found)


def _owners(plant: PlantModel) -> np.ndarray | None:
    """[states, 2]: an edge's state belongs to both its ends."""
    ports = plant.states.values()
    if any(port.nodes is None for port in ports):
        return None
    return np.vstack([np.reshape(port.nodes, (port.size, -1))[:, [0, -1]] for port in ports])
