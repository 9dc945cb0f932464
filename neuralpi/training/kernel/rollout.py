"""The kernel on a CPU's threads."""

import ctypes
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import torch

from neuralpi.common.arrays import Array
from neuralpi.common.compiler import native_options
from neuralpi.training.kernel.job import JobRollout
from neuralpi.training.kernel.library import load, load_runtime
from neuralpi.training.program import Program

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


class KernelRollout(JobRollout):
    """No result depends on the number of threads."""

    def __init__(
        self,
        program: Program,
        threads: int,
        dtype: torch.dtype = torch.float32,
        options: tuple[str, ...] | None = None,
    ) -> None:
        options = native_options() if options is None else options
        self._runtime, self._threads = load_runtime(dtype.itemsize, options), threads
        self._lanes = self._runtime.lanes()
        super().__init__(program, dtype, TAPE_BYTES / self._lanes)
        self._library = load(self.source.text, dtype.itemsize, options)
        self._job.program = ctypes.addressof(ctypes.c_char.in_dll(self._library, "program"))
        self._work = np.empty((0, 0), np.uint8)
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))

    def memory_needs(self, batch: int) -> tuple[int, int]:
        """Bytes that grow with the batch, and with the horizon."""
        threads = min(self._threads, math.ceil(batch / self._lanes))
        by_batch = batch * (
            12 * self.source.memory.size("scenario") + 8 * self.source.memory.size("results")
        )
        return by_batch, threads * self._runtime.work_bytes(ctypes.byref(self._job))

    def _run(self, with_gradient: bool) -> tuple[Array, Array]:
        job = self._job
        job.shares, job.next_share = min(_MOST_SHARES, math.ceil(job.batch / self._lanes)), 0
        results = self._put("results", np.empty((job.batch, self.source.memory.size("results"))))
        shares = self._put("gradients", np.zeros((job.shares, job.gradient_size)))
        self._work_off(with_gradient)
        return results, shares.sum(axis=0)

    def _work_off(self, with_gradient: bool) -> None:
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
