"""Compiling the kernel for this machine's CPU, once."""

import ctypes
import functools
import hashlib
import platform
import sys
from pathlib import Path

import torch

from neuralpi.common.cache import cached
from neuralpi.common.compiler import find_compiler, run_compiler

_SOURCES = Path(__file__).parent


def native_options() -> tuple[str, ...]:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return ("-march=native",) if is_x86 else ()


@functools.cache
def load_kernel(dtype: torch.dtype, options: tuple[str, ...]) -> ctypes.CDLL:
    real = {torch.float32: "float", torch.float64: "double"}[dtype]
    flags = ["-O2", "-ffp-contract=fast", "-shared", "-fPIC", *options]
    command = [*find_compiler(), *flags, f"-DREAL={real}", f"-DREAL_BYTES={dtype.itemsize}"]
    digest = hashlib.sha256(repr((command, _processor())).encode())
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    suffix = ".dll" if sys.platform == "win32" else ".so"

    def build(file: Path) -> None:
        run_compiler([*command, str(_SOURCES / "kernel.c"), "-o", file.name, "-lm"], file.parent)

    kernel = ctypes.CDLL(str(cached("kernels", digest.hexdigest(), f"kernel{suffix}", build)))
    kernel.lanes.restype = kernel.work_bytes.restype = ctypes.c_int64
    kernel.work.restype = None
    return kernel


def _processor() -> str:
    """Machines that share a home folder must not run code that was built for another's CPU."""
    cpuinfo = Path("/proc/cpuinfo")
    if not cpuinfo.is_file():
        return platform.platform() + platform.processor() + platform.node()
    lines = cpuinfo.read_text(errors="replace").splitlines()
    return platform.machine() + next((x for x in lines if x.startswith(("flags", "Features"))), "")
