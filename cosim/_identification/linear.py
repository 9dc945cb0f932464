"""The linear part of a local model, and the arithmetic of its responses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg
from scipy.sparse.csgraph import connected_components

from neuralpi.common.arrays import Array

_WORST_CONDITION = 300.0
_COMES_TOGETHER = 0.05
"""Two outputs do, if a step leaves less than this share of their largest difference."""
_INTEGRATOR = (1e-6, 2e-3)
"""A loop gain at rest above 1 by less than a few times the fit's error, within these, is 1."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The parts of the same names in `LocalModel`."""

    a: Array
    b: Array
    c: Array
    feedback: Array
    delays: np.ndarray
    output_scale: Array
    error: float = 0.0
    """On held-out responses, relative to their size."""
    groups: np.ndarray | None = None
    """Nodes with the same number here come to the same output, whatever their actions."""
    from_derivatives: bool = False

    def observability(self, samples: int) -> Array:
        """C Aᵗ for each sample."""
        rows, power = self.c[None], self.a
        while len(rows) < samples:
            rows, power = np.concatenate([rows, rows @ power]), power @ power
        return rows[:samples]

    def arrived(self, inputs: Array) -> Array:
        """Inputs [samples, inputs, runs] after their dead times."""
        return np.stack([shifted(inputs[:, j], d) for j, d in enumerate(self.delays)], axis=1)

    def driven(self, outputs: Array, arrived: Array) -> Array:
        """What B multiplies."""
        (kp, kd), nodes = self.feedback[..., None], self.feedback.shape[1]
        driven, y = arrived.copy(), outputs[:, :nodes]
        driven[:, :nodes] += kp * y + kd * (y - shifted(y, 1))
        return driven

    def residual(self, outputs: Array, inputs: Array) -> Array:
        """What the model does not explain of runs that it follows under the holding loop."""
        impulse = self.observability(len(outputs)) @ self.b
        return outputs - shifted(convolve(impulse, self.driven(outputs, self.arrived(inputs))), 1)

    def response(self, z: complex) -> Array:
        """The plant's own transfer matrix from u to y, without the dead times."""
        (kp, kd), p = self.feedback, self.feedback.shape[1]
        held = self.c[:p] @ np.linalg.solve(z * np.eye(len(self.a)) - self.a, self.b[:, :p])
        return np.linalg.solve(np.eye(p) - held * (kp + kd * (1 - 1 / z)), held)

    def poles(self) -> np.ndarray:
        """The plant's own, with the holding loop taken out."""
        (kp, kd), nodes = self.feedback, self.feedback.shape[1]
        b, c = self.b[:, :nodes], self.c[:nodes]
        a = np.block([[self.a + b * (kp + kd) @ c, -b * kd], [c, np.zeros((nodes, nodes))]])
        return np.linalg.eigvals(a)

    def keeping_together(self, columns: Array) -> Array:
        """The nearest columns of B or E that leave no lasting difference within a group."""
        if self.groups is None or len(set(self.groups)) == len(self.groups):
            return columns
        firsts = np.unique(self.groups, return_index=True)[1][self.groups]
        c = self.c[: len(firsts)] / self.output_scale[firsts, None]
        lasting = np.linalg.solve((np.eye(len(self.a)) - self.a).T, np.r_[c - c[firsts], c].T).T
        _, sizes, basis = np.linalg.svd(lasting[: len(c)], full_matrices=False)
        basis = basis[sizes > 1e-6 * np.linalg.norm(lasting)]
        return columns - basis.T @ (basis @ columns)


def shifted(series: Array, samples: int) -> Array:
    """Later by this many samples, or earlier if negative, with zeros where nothing is known."""
    moved, count = np.zeros_like(series), max(len(series) - abs(samples), 0)
    moved[max(samples, 0) :][:count] = series[max(-samples, 0) :][:count]
    return moved


def convolve(first: Array, second: Array, samples: int | None = None) -> Array:
    """The product of two power series of matrices."""
    samples = samples or len(second)
    size = fft.next_fast_len(2 * samples, real=True)
    spectra = [fft.rfft(series[:samples], size, axis=0) for series in (first, second)]
    return fft.irfft(spectra[0] @ spectra[1], size, axis=0)[:samples]


def modal(model: Linear) -> Linear:
    """With A in blocks of one or two, which is quick to step, or triangular if that is unsafe."""
    basis = linalg.cdf2rdf(*np.linalg.eig(model.a))[1].real
    if not np.linalg.cond(basis) < _WORST_CONDITION:
        basis = linalg.schur(model.a)[1]
    a, b = (np.linalg.solve(basis, x) for x in (model.a @ basis, model.b))
    return replace(model, a=np.where(np.abs(a) < 1e-12, 0.0, a), b=b, c=model.c @ basis)


def with_structure(model: Linear, impulse: Array, stepped: np.ndarray) -> Linear:
    """Make exact what rounding would turn into a slow drift: equal outputs, and an integrator."""
    nodes = model.feedback.shape[1]

    def steady() -> Array:
        return model.c[:nodes] @ np.linalg.solve(np.eye(len(model.a)) - model.a, model.b)

    steps, lasting = impulse[:, :nodes].cumsum(axis=0), steady()[:, stepped]
    floor = 1e-5 * np.abs(steps).max(axis=(0, 1))
    peaks = np.array([np.abs(steps - steps[:, [node]]).max(axis=0) for node in range(nodes)])
    vanishes = np.abs(lasting - lasting[:, None]) <= _COMES_TOGETHER * peaks + floor
    together = vanishes[..., stepped < nodes].all(axis=2)
    model = replace(model, groups=connected_components(together)[1])
    b, columns = model.b.copy(), stepped[vanishes[together].all(axis=0)]
    b[:, columns] = model.keeping_together(b[:, columns])
    model = replace(model, b=b)
    loop = np.linalg.eigvals(steady()[:, :nodes] * model.feedback[0]).real.max()
    integrates = 0 < loop - 1 < np.clip(5 * model.error, *_INTEGRATOR)
    return replace(model, feedback=model.feedback / loop) if integrates else model
