"""The kernel as a differentiable function of a law, wherever it runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.arrays import Array
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.training.kernel.source import Source
from neuralpi.training.kernel.structures import Job, Table, curve_gradient, packed
from neuralpi.training.program import LOSS, Outcome, Program, learned_parts
from neuralpi.training.tensors import WithGradients


class JobRollout(ABC):
    """It fills in a `Job`, which a subclass runs."""

    def __init__(self, program: Program, dtype: torch.dtype, most_taped: float) -> None:
        """A tape of over `most_taped` bytes for one scenario is recomputed in segments."""
        self.program, self.source = program, Source(program)
        self._real = np.dtype(f"f{dtype.itemsize}")
        memory, objective = self.source.memory, program.objective
        ticks = objective.steps * sum(program.repeats)
        is_short = ticks * memory.size("frame") * dtype.itemsize <= most_taped
        self._job = Job(
            steps=objective.steps,
            substeps=objective.loop.plant.substeps,
            gradient_from=objective.gradient_from,
            segment=ticks if is_short else math.isqrt(ticks),
        )
        self._alive: dict[str, Any] = {}
        """What the job points into."""
        with np.errstate(over="ignore"):
            self._put("shared", memory.packed("shared", self._real))
        self._put("index", memory.packed("index", np.int32))
        self._put("rows", self._side_by_side(program.sample_values().values(), objective.steps))

    @abstractmethod
    def _run(self, with_gradient: bool) -> tuple[Array, Array]:
        """Each scenario's results, and the gradient of the mean loss."""

    def _address(self, name: str, array: np.ndarray) -> int:
        """Where the kernel finds this array, until another takes its name."""
        return array.ctypes.data

    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        job, source, batch = self._job, self.source, len(next(iter(drawn.values())))
        parts = learned_parts(law)
        with np.errstate(all="ignore"):  # what is too large shows as a loss that is not finite
            curves = self._put_weights(parts)
            values = self.program.scenario_values(drawn)
            states = [values.pop(("state", name)) for name in (*source.taped, *source.carried)]
            self._put(
                "scenarios", self._side_by_side([*states, *values.values(), 1 / batch], batch)
            )
            job.batch = batch
            results, total = self._run(with_gradient := bool(parts) and torch.is_grad_enabled())
            widths = {name: node.width for name, node in self.program.finish.outputs.items()}
            columns = np.split(results, np.cumsum(list(widths.values()))[:-1], axis=1)
            figures = dict(zip(widths, columns, strict=True))
            loss: Any = torch.tensor(figures[LOSS].mean())
            if with_gradient:
                tensors, gradients = zip(*self._split(total, parts, curves), strict=True)
                loss = WithGradients.apply(loss, list(map(torch.from_numpy, gradients)), *tensors)
        return Outcome(loss, figures)

    def _put(self, name: str, array: np.ndarray) -> np.ndarray:
        self._alive[name] = array
        setattr(self._job, name, self._address(name, array))
        return array

    def _side_by_side(self, values: Any, rows: int) -> np.ndarray:
        columns = [np.atleast_1d(x) for x in values]
        ends = np.cumsum([0, *(x.shape[-1] for x in columns)]).tolist()
        table = np.empty((rows, ends[-1]), self._real)
        for x, start, end in zip(columns, ends, ends[1:], strict=False):
            table[:, start:end] = x
        return table

    def _put_weights(self, parts: dict[str, Any]) -> dict[str, tuple[Curve, int]]:
        """Returns each learned curve in NumPy, with the place of its gradient."""
        plain = [_array(parts[name]).ravel() for name in self.program.weights]
        size = len(self._put("weights", np.concatenate([*plain, [0]]).astype(self._real))) - 1
        curves, tables = {}, []
        for table in self.source.memory.tables:
            curve, start = table.data, size
            if table.op == "input":
                learned = parts[table.data[1]]
                curve = Curve(_array(learned.knots), _array(learned.slopes))
                curves[table.data[1]], size = (curve, start), start + 2 * curve.slopes.size
            tables.append(packed(curve, self._real, start))
        for k, (entry, values) in enumerate(tables):
            entry.values = self._address(f"table {k}", values)
        array = (Table * len(tables))(*(table for table, _ in tables))
        self._alive["tables"] = array, tables
        self._job.tables = self._address("tables", np.frombuffer(memoryview(array), np.uint8))
        self._job.gradient_size = size
        return curves

    def _split(
        self, total: np.ndarray, parts: dict[str, Any], curves: dict[str, tuple[Curve, int]]
    ) -> Iterator[tuple[Tensor, np.ndarray]]:
        start = 0
        for name, shape in self.program.weights.items():
            yield parts[name], total[start : (start := start + math.prod(shape))].reshape(shape)
        for name, (curve, start) in curves.items():
            gradients = curve_gradient(curve, total[start : start + 2 * curve.slopes.size])
            yield from zip((parts[name].knots, parts[name].slopes), gradients, strict=True)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()
