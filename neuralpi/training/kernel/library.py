"""Compiling the runtime and the generated programs for this machine's CPU, once each."""

import ctypes
import functools
import platform
import sys
from pathlib import Path

from neuralpi.common.cache import cached
from neuralpi.common.compiler import find_compiler, run_compiler

_SOURCES = Path(__file__).parent
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"


def native_options() -> tuple[str, ...]:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return ("-march=native",) if is_x86 else ()


def load_runtime(real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    runtime = load((_SOURCES / "runtime.c").read_text("utf-8"), real_bytes, options)
    runtime.lanes.restype = runtime.work_bytes.restype = ctypes.c_int64
    runtime.work.restype = None
    return runtime


def load(source: str, real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    real = {4: "float", 8: "double"}[real_bytes]
    flags = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", *options]
    command = [*find_compiler(), *flags, f"-DREAL={real}", f"-DREAL_BYTES={real_bytes}"]

    def build(file: Path) -> None:
        file.with_suffix(".c").write_text(source, "utf-8")
        arguments = ["-I", str(_SOURCES), f"{file.stem}.c", "-o", file.name, "-lm"]
        run_compiler([*command, *arguments], file.parent)

    recipe = repr((command, _machine_and_headers(), source))
    return ctypes.CDLL(str(cached("kernels", recipe, f"kernel{_SUFFIX}", build)))


@functools.cache
def _machine_and_headers() -> list[str]:
    return [_processor(), *(file.read_text("utf-8") for file in sorted(_SOURCES.glob("*.h")))]


def _processor() -> str:
    """Machines that share a home folder must not run code that was built for another's CPU."""
    cpuinfo = Path("/proc/cpuinfo")
    if not cpuinfo.is_file():
        return platform.platform() + platform.processor() + platform.node()
    lines = cpuinfo.read_text(errors="replace").splitlines()
    return platform.machine() + next((x for x in lines if x.startswith(("flags", "Features"))), "")
