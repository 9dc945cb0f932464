"""A linear model from step responses, by Ho and Kalman's realisation of their Hankel matrix.

What is realised is the plant without its dead times, under the holding loop. That is stable, so
plants that integrate or run away need nothing special, and errors count as they do in a loop.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cosim._identification.linear import Linear, convolve, modal, shifted, with_structure
from neuralpi.common.arrays import Array

_FIRST_RESPONSE = 1e-4
"""Of the largest one: until then an input is still in its dead time."""
_HANKEL_SIZE, _MOST_BLOCKS = 900, 56
_GOOD_ENOUGH = np.array([1e-3, 4e-3])
"""The relative errors of the outputs and of their increments that end the search for an order."""
_NEAR_THE_BEST = 1.15
_CHECKS_OUT = 3.0
"""Derivatives are slopes at one point, so they may fit moves of some size this much worse."""


@dataclass(frozen=True, eq=False)
class Responses:
    """Differences between pairs of runs, [samples, outputs or inputs, pairs]."""

    outputs: Array
    inputs: Array


def _inverse(series: Array) -> Array:
    """Of a power series of matrices, by Newton's method, which doubles its length each time."""
    inverse = np.linalg.pinv(series[:1]).astype(np.float64)
    while len(inverse) < len(series):
        length = min(2 * len(inverse), len(series))
        excess = convolve(series, inverse, length)
        excess[0] -= 2 * np.eye(series.shape[1])
        inverse = -convolve(inverse, excess, length)
    return inverse


def realise(
    steps: Responses,
    stepped: np.ndarray,
    noise: Array,
    held_out: Responses,
    feedback: Array,
    derivatives: tuple[Array, Array, Array] | None = None,
) -> Linear | None:
    """The model of the least order that is about as good on `held_out` as any.

    `steps` has a pair for each input in `stepped`. `noise` is the size of each output's before any
    step. `derivatives` is the plant's own word on its A, B and C, taken if it checks out.
    None where no order gives a stable loop.
    """
    scale = np.abs(steps.outputs).max(axis=(0, 2))
    scale[scale == 0] = 1.0
    delays = np.zeros(steps.inputs.shape[1], dtype=np.int64)
    delays[stepped] = _dead_times(steps.outputs, scale, noise)
    nothing = np.zeros((0, 0))
    empty = Linear(nothing, nothing, nothing, feedback, delays, scale)
    impulse = _impulse_response(empty, steps, stepped)
    tried = _tried(empty, impulse, stepped, held_out)
    exact: list[tuple[Array, Linear]] = []
    if derivatives:
        undelayed = replace(empty, delays=0 * delays)
        held = _held_response(derivatives, feedback, len(impulse))[..., stepped]
        exact = _tried(undelayed, held, stepped, held_out)
    if not (tried := exact + tried):
        return None
    errors = np.array([error for error, _ in tried])
    allowed = np.maximum(_NEAR_THE_BEST * errors.min(axis=0), _GOOD_ENOUGH)
    excess = (errors / allowed).max(axis=1)
    if exact and excess[: len(exact)].min() <= _CHECKS_OUT:
        excess = excess[: len(exact)]
    index = int(np.maximum(excess, 1.0).argmin())
    model = replace(modal(tried[index][1]), error=float(errors[index, 0]))
    model = with_structure(model, impulse, stepped)
    error = float(_errors(model, held_out)[0])
    return replace(model, error=error, from_derivatives=index < len(exact))


def _tried(
    empty: Linear, impulse: Array, stepped: np.ndarray, held_out: Responses
) -> list[tuple[Array, Linear]]:
    tried = []
    for model in _by_order(empty, impulse, stepped):
        tried.append((_errors(model, held_out), model))
        if (tried[-1][0] <= _GOOD_ENOUGH).all():
            break
    return tried


def _dead_times(outputs: Array, scale: Array, noise: Array) -> np.ndarray:
    sizes = np.abs(outputs)
    least = _FIRST_RESPONSE * (sizes / scale[:, None]).max(axis=(0, 1)) * scale[:, None]
    first = (sizes > np.maximum(least, 2 * noise[:, None])).any(axis=1).argmax(axis=0)
    if noise.any():  # the response began before it rose above the noise
        risen = (sizes > np.maximum(least, 4 * noise[:, None])).any(axis=1).argmax(axis=0)
        first = first - 2 * np.maximum(risen - first, 0)
    return np.clip(first - 1, 0, len(outputs) // 2)


def _impulse_response(model: Linear, steps: Responses, stepped: np.ndarray) -> Array:
    """C Aᵗ B, from the steps as the plant saw them: limited, and answered by the holding loop."""
    driven = model.driven(steps.outputs, model.arrived(steps.inputs))[:, stepped]
    samples = len(driven) - model.delays.max()

    def increments(series: Array) -> Array:
        each = [shifted(series[..., k], -d) for k, d in enumerate(model.delays[stepped])]
        return np.diff(np.stack(each, axis=-1)[:samples], axis=0, prepend=0.0)

    driven, sizes = increments(driven), np.abs(steps.inputs[0, stepped].diagonal())
    sizes = np.where(sizes > 0, sizes, 1.0)
    return convolve(increments(steps.outputs), _inverse(driven / sizes[:, None]))[1:] / sizes


def _by_order(empty: Linear, impulse: Array, stepped: np.ndarray) -> Iterator[Linear]:
    scale = empty.output_scale[:, None]
    sizes = np.abs(impulse.cumsum(axis=0) / scale).max(axis=(0, 1))
    if not np.isfinite(sizes).all():
        return
    sizes[sizes == 0] = 1.0
    impulse = impulse / scale / sizes
    now, later = _hankel(impulse)
    left, values, right = linalg.svd(now, full_matrices=False, lapack_driver="gesvd")
    rank = min(int((values > 1e-9 * values[0]).sum()), max(60, 4 * impulse.shape[1]), 240)
    root = np.sqrt(values[:rank])
    a = (left[:, :rank] / root).T @ later @ (right[:rank].T / root)
    c = left[: impulse.shape[1], :rank] * root
    weights = (1.0 + np.arange(len(impulse)))[:, None, None] ** -0.5
    wanted = (weights * impulse.cumsum(axis=0)).reshape(-1, len(stepped))
    coarse = np.geomspace(16, 240, 20).round().astype(int)
    for order in sorted({*range(1, min(rank, 16)), *coarse[coarse < rank].tolist(), rank} - {0}):
        model = replace(empty, a=a[:order, :order], c=c[:, :order])
        if np.abs(np.linalg.eigvals(model.a)).max() >= 1:
            continue
        # B is fitted to the whole responses, which keeps the steady state of a truncated model.
        reached = (weights * model.observability(len(impulse)).cumsum(axis=0)).reshape(-1, order)
        b = np.zeros((order, len(empty.delays)))
        b[:, stepped] = linalg.lstsq(reached, wanted, lapack_driver="gelsy")[0] * sizes
        yield replace(model, b=b, c=model.c * scale)


def _hankel(impulse: Array) -> tuple[Array, Array]:
    """The Hankel matrix and the one a sample later, summed over spans that widen with time.

    Sums keep the rank, and let a small matrix see fast and slow modes together.
    """
    samples, outputs, inputs = impulse.shape
    blocks, reach = np.clip(_HANKEL_SIZE // max(outputs, inputs), 8, _MOST_BLOCKS), samples // 2 - 1
    fine = min(blocks // 2, reach)
    edges = np.unique(np.r_[:fine, np.geomspace(fine, reach, blocks - fine + 1).round()]).astype(
        int
    )
    summed = np.pad(impulse.cumsum(axis=0).cumsum(axis=0), ((2, 0), (0, 0), (0, 0)))
    weights = np.diff(edges) ** -0.5

    def matrix(shift: int) -> Array:
        sums = np.diff(np.diff(summed[edges[:, None] + edges + shift], axis=0), axis=1)
        sums *= np.outer(weights, weights)[..., None, None]
        return sums.transpose(0, 2, 1, 3).reshape(len(weights) * outputs, -1)

    return matrix(0), matrix(1)


@np.errstate(all="ignore")
def _held_response(plant: tuple[Array, Array, Array], feedback: Array, samples: int) -> Array:
    (a, b, c), (kp, kd), nodes = plant, feedback[..., None], feedback.shape[1]
    x, last, rows = b, np.zeros(1), []
    for _ in range(samples):
        rows.append(c @ x)
        y = rows[-1][:nodes]
        x, last = a @ x - b[:, :nodes] @ (kp * y + kd * (y - last)), y
    return np.array(rows)


def _errors(model: Linear, held_out: Responses) -> Array:
    residual = model.residual(held_out.outputs, held_out.inputs)
    pairs = (residual, held_out.outputs), np.diff([residual, held_out.outputs], axis=1)
    squares = np.array([[np.square(x).sum(axis=(0, 2)) for x in pair] for pair in pairs])
    moves = squares[0, 1] > 0
    return np.sqrt((squares[:, 0, moves] / squares[:, 1, moves]).mean(axis=1))
