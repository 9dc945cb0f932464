"""Compiling the runtime and the generated programs for this machine's CPU, once each."""

import ctypes
import functools
import platform
import sys
from pathlib import Path

from neuralpi.common.cache import cached
from neuralpi.common.compiler import find_compiler, library_options, run_compiler

_SOURCES = Path(__file__).parent
RUNTIME = _SOURCES / "runtime.c"
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"


def load_runtime(real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    runtime = load(RUNTIME.read_text("utf-8"), real_bytes, options)
    runtime.lanes.restype = runtime.work_bytes.restype = ctypes.c_int64
    runtime.work.restype = None
    return runtime


def compiler_options(real_bytes: int, options: tuple[str, ...]) -> list[str]:
    real = {4: "float", 8: "double"}[real_bytes]
    flags = ["-O2", "-ffp-contract=fast", "-fno-math-errno", *options, "-I", str(_SOURCES)]
    return [*flags, f"-DREAL={real}", f"-DREAL_BYTES={real_bytes}"]


def load(source: str, real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    command = [*find_compiler(), *compiler_options(real_bytes, options)]

    def build(file: Path) -> None:
        file.with_suffix(".c").write_text(source, "utf-8")
        arguments = [f"{file.stem}.c", "-o", file.name, *library_options()]
        run_compiler([*command, *arguments], file.parent)

    placeless = [word for word in command if word != str(_SOURCES)]
    recipe = repr((placeless, _machine_and_headers(), source))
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
