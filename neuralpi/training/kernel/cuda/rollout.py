"""The kernel on a GPU."""

import ctypes
import math
import re

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.arrays import Array
from neuralpi.training.kernel.cuda.driver import Gpu
from neuralpi.training.kernel.job import JobRollout
from neuralpi.training.kernel.source import Source
from neuralpi.training.program import Program

TAPE_BYTES = 8e6
"""A block whose tape would be larger than this recomputes in segments."""
SHARED_BYTES = 32 * 1024
"""A block keeps up to this much in shared memory. Every GPU offers 48 kB."""
MOST_BLOCKS = 2048
_SHARE_OF_MEMORY = 1 / 8
"""For each rollout, of all that the GPU has. What is free would let the order of sums vary."""
_WARP, _MOST_THREADS = 32, 256


def block_threads(program: Program) -> int:
    nodes = program.objective.loop.plant.nodes
    return min(_MOST_THREADS, _WARP * math.ceil(nodes / _WARP))


def cuda_text(source: Source, threads: int, dtype: torch.dtype) -> str:
    settings = {
        "REAL": {4: "float", 8: "double"}[dtype.itemsize],
        "THREADS": threads,
        "SCRATCH": _scratch(source),
        "SCRATCH_IS_SHARED": int(_scratch_is_shared(source, dtype)),
    }
    lines = [f"#define {name} {value}" for name, value in settings.items()]
    text = re.sub(r" *#pragma GCC .*\n", "", source.text)  # NVRTC unrolls short sums by itself
    return "\n".join([*lines, text, '#include "cuda/runtime.cu"\n'])


class CudaRollout(JobRollout):
    """One launch runs all scenarios and their adjoints. On one GPU, results repeat to the bit."""

    def __init__(self, program: Program, gpu: Gpu, dtype: torch.dtype = torch.float32) -> None:
        self._gpu, self._dtype, self._threads = gpu, dtype, block_threads(program)
        self._tensors: dict[str, Tensor] = {}
        super().__init__(program, dtype, TAPE_BYTES)
        self._function = gpu.function(cuda_text(self.source, self._threads, dtype), "work")
        size, segment = self.source.memory.size, self._job.segment
        segments = math.ceil(program.objective.steps * sum(program.repeats) / segment)
        states = sum(program.states.values())
        self._stride = segments * states + (segment + 1) * size("frame")
        """The numbers that runtime.cu lays out for a block."""
        self._stride += 0 if _scratch_is_shared(self.source, dtype) else _scratch(self.source)

    def memory_needs(self, batch: int) -> tuple[int, int]:
        size, real = self.source.memory.size, self._dtype.itemsize
        by_batch = batch * (real * size("scenario") + 8 * size("results"))
        return by_batch, self._blocks(batch) * self._stride * real

    def _blocks(self, batch: int) -> int:
        each = self._stride * self._dtype.itemsize + 8 * self._job.gradient_size
        return max(1, min(batch, MOST_BLOCKS, int(_SHARE_OF_MEMORY * self._gpu.total_bytes / each)))

    def _address(self, name: str, array: np.ndarray) -> int:
        on_host = torch.from_numpy(array)
        self._tensors[name] = self._gpu.empty(array.shape, on_host.dtype).copy_(on_host)
        return self._tensors[name].data_ptr()

    def _run(self, with_gradient: bool) -> tuple[Array, Array]:
        job, gpu = self._job, self._gpu
        job.shares = self._blocks(job.batch)
        results = gpu.empty((job.batch, self.source.memory.size("results")), torch.float64)
        gradients = gpu.empty((job.shares, job.gradient_size), torch.float64).zero_()
        memory = gpu.empty((job.shares, self._stride), self._dtype)
        job.results, job.gradients = results.data_ptr(), gradients.data_ptr()
        gpu.launch(
            self._function,
            job.shares,
            self._threads,
            job,
            ctypes.c_void_p(memory.data_ptr()),
            ctypes.c_int64(self._stride),
            ctypes.c_int(with_gradient),
        )
        total = gradients.sum(0)
        return results.cpu().numpy(), total.cpu().numpy()


def _scratch(source: Source) -> int:
    once, twice = ("work", "scenario", "sums", "results"), ("carry", "adjoint")
    return sum(map(source.memory.size, (*once, *twice, *twice)))


def _scratch_is_shared(source: Source, dtype: torch.dtype) -> bool:
    return _scratch(source) * dtype.itemsize <= SHARED_BYTES
