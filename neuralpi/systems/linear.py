"""A system near a point, as x' = A x + B u and y = C x + D u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from neuralpi.common.arrays import Array
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import System, prefixed, under
from neuralpi.tracing.jacobian import jacobian
from neuralpi.tracing.ops import NUMPY, Ops, Signals
from neuralpi.tracing.trace import trace


@dataclass(frozen=True, eq=False)
class Linearization:
    """Sparse matrices. States, inputs and outputs stand in the order of their names."""

    a: csr_array
    b: csr_array
    c: csr_array
    d: csr_array
    next_state: Array
    output: Array
    """Both at the point itself."""


def linearize(
    system: System,
    state: Signals,
    values: Signals,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Linearization:
    """One sample about this state and these values of the inputs, neither with a batch axis."""
    state = {name: np.broadcast_to(state[name], port.size) for name, port in system.states.items()}
    if isinstance(system, PlantModel) and system.substeps > 1:
        return _in_substeps(system, state, values, inputs, outputs)
    return _of_step(system.step, state, values, inputs, outputs)


def _of_step(
    step: Callable[[Ops, Signals, Signals], tuple[Signals, Signals]],
    state: Signals,
    values: Signals,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Linearization:
    point = prefixed("x", state) | prefixed("u", {k: np.atleast_1d(values[k]) for k in inputs})

    def named(ops: Ops, signals: Signals) -> Signals:
        after, found = step(ops, under("x", signals), values | under("u", signals))
        after = {name: ops.broadcast(after[name], len(x)) for name, x in state.items()}
        return prefixed("x", after) | prefixed("y", {name: found[name] for name in outputs})

    traced = trace(named, {name: len(x) for name, x in point.items()})
    at_point, whole = jacobian(traced, point, list(point))
    value = np.concatenate(list(at_point.values()))
    n = sum(map(len, state.values()))
    a, b, c, d = map(csr_array, (whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]))
    return Linearization(a, b, c, d, next_state=value[:n], output=value[n:])


def _in_substeps(
    plant: PlantModel,
    state: Signals,
    values: Signals,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Linearization:
    """Every step takes the slopes of the first, which is exact at an equilibrium."""

    def one_step(ops: Ops, x: Signals, u: Signals) -> tuple[Signals, Signals]:
        return plant.advance(ops, x, u), plant.observe(ops, x, u)

    first = _of_step(one_step, state, values, inputs, outputs)
    a, b = first.a, first.b
    for _ in range(plant.substeps - 1):
        a, b = first.a @ a, first.a @ b + first.b
    after = plant.step(NUMPY, state, values)[0]
    next_state = np.concatenate([np.broadcast_to(after[k], len(x)) for k, x in state.items()])
    return Linearization(a, b, first.c, first.d, next_state, first.output)
