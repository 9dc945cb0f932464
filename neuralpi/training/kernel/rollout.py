"""The kernel as a differentiable function of a law."""

import ctypes
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.compiler import native_options
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.training.kernel.library import load, load_runtime
from neuralpi.training.kernel.source import Source
from neuralpi.training.kernel.structures import Job, Table, curve_gradient, packed
from neuralpi.training.program import LOSS, Outcome, Program, learned_parts
from neuralpi.training.tensors import WithGradients

TAPE_BYTES = 128e6
"""A thread whose tape would be larger than this recomputes in segments."""
_MOST_SHARES = 32


@contextmanager
def cores_left_to_the_kernel() -> Iterator[None]:
    """PyTorch's idle threads spin, and would take the cores from the kernel's."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class KernelRollout:
    """No result depends on the number of threads."""

    def __init__(
        self,
        program: Program,
        threads: int,
        dtype: torch.dtype = torch.float32,
        options: tuple[str, ...] | None = None,
    ) -> None:
        options = native_options() if options is None else options
        self.program, self.source, self._threads = program, Source(program), threads
        self._library = load(self.source.text, dtype.itemsize, options)
        self._runtime = load_runtime(dtype.itemsize, options)
        self._real, self._lanes = np.dtype(f"f{dtype.itemsize}"), self._runtime.lanes()
        memory, objective = self.source.memory, program.objective
        ticks = objective.steps * sum(program.repeats)
        is_short = ticks * memory.size("frame") * self._lanes * dtype.itemsize <= TAPE_BYTES
        self._job = Job(
            program=ctypes.addressof(ctypes.c_char.in_dll(self._library, "program")),
            steps=objective.steps,
            substeps=objective.loop.plant.substeps,
            gradient_from=objective.gradient_from,
            segment=ticks if is_short else math.isqrt(ticks),
        )
        self._alive: dict[str, Any] = {}
        """What the job points into."""
        self._work = np.empty((0, 0), np.uint8)
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))
        with np.errstate(over="ignore"):
            self._put("shared", memory.packed("shared", self._real))
        self._put("index", memory.packed("index", np.int32))
        self._put("rows", self._side_by_side(program.sample_values().values(), objective.steps))

    def memory_needs(self, batch: int) -> tuple[int, int]:
        """Bytes that grow with the batch, and with the horizon."""
        threads = min(self._threads, math.ceil(batch / self._lanes))
        by_batch = batch * (
            12 * self.source.memory.size("scenario") + 8 * self.source.memory.size("results")
        )
        return by_batch, threads * self._runtime.work_bytes(ctypes.byref(self._job))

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
            job.batch, job.next_share = batch, 0
            job.shares = min(_MOST_SHARES, math.ceil(batch / self._lanes))
            results = self._put("results", np.empty((batch, source.memory.size("results"))))
            shares = self._put("gradients", np.zeros((job.shares, job.gradient_size)))
            self._run(with_gradient := bool(parts) and torch.is_grad_enabled())
            widths = {name: node.width for name, node in self.program.finish.outputs.items()}
            columns = np.split(results, np.cumsum(list(widths.values()))[:-1], axis=1)
            figures = dict(zip(widths, columns, strict=True))
            loss: Any = torch.tensor(figures[LOSS].mean())
            if with_gradient:
                tensors, gradients = zip(
                    *self._split(shares.sum(axis=0), parts, curves), strict=True
                )
                loss = WithGradients.apply(loss, list(map(torch.from_numpy, gradients)), *tensors)
        return Outcome(loss, figures)

    def _put(self, name: str, array: np.ndarray) -> np.ndarray:
        self._alive[name] = array
        setattr(self._job, name, array.ctypes.data)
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
        array = (Table * len(tables))(*(table for table, _ in tables))
        self._alive["tables"], self._job.tables = (array, tables), ctypes.addressof(array)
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

    def _run(self, with_gradient: bool) -> None:
        job = ctypes.byref(self._job)
        shape = min(self._threads, self._job.shares), self._runtime.work_bytes(job)
        if self._work.shape != shape:
            self._work = np.empty(shape, np.uint8)
        own, *others = (ctypes.c_void_p(row.ctypes.data) for row in self._work)
        running = [self._pool.submit(self._runtime.work, job, x, with_gradient) for x in others]
        try:
            self._runtime.work(job, own, with_gradient)
        finally:
            for thread in running:
                thread.result()


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()
