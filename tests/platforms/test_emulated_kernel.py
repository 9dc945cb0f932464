"""The training kernel under Wine and qemu-user, against the same job on Linux."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from neuralpi.training.kernel import library
from neuralpi.training.kernel.rollout import KernelRollout
from neuralpi.training.kernel.structures import Job, Table
from neuralpi.training.program import Program
from tests.training.cases import case, loss_and_gradients

pytestmark = pytest.mark.slow
HAS_AVX2 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
WIDE_VECTORS = ("-march=haswell",) * HAS_AVX2
"""Their alignment on the stack is what goes wrong on Windows."""


def image_of(rollout):
    """The last job as `kernel_job.c` reads it, unfinished, and where in it each array begins."""
    job = Job.from_buffer_copy(rollout._job)
    job.next_share, alive = 0, dict(rollout._alive)
    tables, values = alive.pop("tables")
    alive |= {name: np.zeros_like(alive[name]) for name in ("results", "gradients")}
    image, pointers, starts = bytearray(job), [], {}

    def append(content, pointer):
        image.extend(bytes(-len(image) % 8))
        start = len(image)
        image[pointer : pointer + 8] = np.int64(start).tobytes()
        image.extend(content)
        pointers.append(pointer)
        return start

    for name, array in alive.items():
        starts[name] = append(array.tobytes(), getattr(Job, name).offset)
    first = append(bytes(tables), Job.tables.offset)
    for k, (_, array) in enumerate(values):
        append(array.tobytes(), first + k * ctypes.sizeof(Table) + Table.values.offset)
    head = np.array([len(pointers), *pointers], np.int64).tobytes()
    return head + image, {name: len(head) + start for name, start in starts.items()}


@pytest.mark.parametrize(
    ("variant", "dtype", "error"),
    [("grid", torch.float64, 1e-10), ("platoon", torch.float32, 1e-3)],
    ids=["grid", "platoon"],
)
def test_loss_and_gradient_are_those_of_linux(emulated, variant, dtype, error, tmp_path):
    objective, drawn, controller = case(variant, delay=2)
    rollout = KernelRollout(Program(objective, drawn), 1, dtype)
    loss_and_gradients(rollout, drawn, controller)
    image, starts = image_of(rollout)
    (tmp_path / "job").write_bytes(image)

    target = emulated.platform
    options = WIDE_VECTORS * (target.system == "windows")
    sources = {"runtime": library.RUNTIME.read_text("utf-8"), "generated": rollout.source.text}
    for name, text in sources.items():
        file = tmp_path / f"{name}{target.suffix}"
        library.compile_library(target.compiler(), text, dtype.itemsize, options, file)
    program = emulated.compile(tmp_path, Path(__file__).with_name("kernel_job.c"))
    emulated.run(program, "job", *(f"./{name}{target.suffix}" for name in sources))

    done = (tmp_path / "job").read_bytes()
    for name, start in starts.items():
        if name in ("results", "gradients"):
            expected = rollout._alive[name]
            found = np.frombuffer(done, count=expected.size, offset=start).reshape(expected.shape)
            if name == "gradients":  # how scenarios are dealt out follows from the vectors' width
                found, expected = found.sum(axis=0), expected.sum(axis=0)
            assert expected.any()
            assert_allclose(found, expected, rtol=0, atol=error * abs(expected).max())
