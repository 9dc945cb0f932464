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
_FLAGS = ("-O2", "-ffp-contract=fast", "-fno-math-errno")
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"


def load_runtime(real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    runtime = load(RUNTIME.read_text("utf-8"), real_bytes, options)
    runtime.lanes.restype = runtime.work_bytes.restype = ctypes.c_int64
    runtime.work.restype = None
    return runtime


def load(source: str, real_bytes: int, options: tuple[str, ...]) -> ctypes.CDLL:
    compiler = find_compiler()
    recipe = repr((compiler, _FLAGS, real_bytes, options, _machine_and_headers(), source))
    build = functools.partial(compile_library, compiler, source, real_bytes, options)
    return ctypes.CDLL(str(cached("kernels", recipe, f"kernel{_SUFFIX}", build)))


def compile_library(
    compiler: list[str], source: str, real_bytes: int, options: tuple[str, ...], file: Path
) -> None:
    """It links without `options`, for each set of which Zig would build its C library anew."""
    text, code = file.with_suffix(".c"), file.with_suffix(".o")
    text.write_text(source, "utf-8")
    real = {4: "float", 8: "double"}[real_bytes]
    linking = library_options(for_windows=file.suffix == ".dll")
    flags = [*_FLAGS, *options, f"-DREAL={real}", f"-DREAL_BYTES={real_bytes}", f"-I{_SOURCES}"]
    flags += {"-fPIC"}.intersection(linking)
    run_compiler([*compiler, *flags, "-c", text.name, "-o", code.name], file.parent)
    run_compiler([*compiler, "-O2", code.name, "-o", file.name, *linking], file.parent)
    code.unlink()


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
