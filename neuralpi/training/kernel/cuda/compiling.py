"""Compiling CUDA with NVRTC, once for each source and architecture. It needs no GPU."""

from pathlib import Path
from types import ModuleType
from typing import Any

from neuralpi.common.cache import cached
from neuralpi.common.errors import NeuralPIError, import_extra

SOURCES = Path(__file__).parents[1]
_HEADERS = ("context.h", "random.h", "tape.h", "cuda/scalars.h", "cuda/tables.h", "cuda/runtime.cu")
_OPTIONS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    "--ftz=true",  # as on x86
    "--disable-warnings",  # of the arrays that a stage does not use
)


def binding(name: str) -> ModuleType:
    return import_extra(f"cuda.bindings.{name}", "cuda")


def checked(library: ModuleType, function: str, *arguments: Any) -> Any:
    """The binding returns a status and then the results, and raises if it finds no library."""
    try:
        status, *results = getattr(library, function)(*arguments)
    except RuntimeError as error:
        raise NeuralPIError(f"{function} cannot be called: {error}") from error
    if status:
        raise NeuralPIError(f"{function} failed with {status.name}.")
    return results[0] if len(results) == 1 else results


def compiled(source: str, architecture: int) -> bytes:
    """What the driver loads on a GPU of this compute capability, such as 86 for 8.6."""
    nvrtc = binding("nvrtc")
    version, known = checked(nvrtc, "nvrtcVersion"), checked(nvrtc, "nvrtcGetSupportedArchs")
    if architecture < min(known):
        raise NeuralPIError(
            f"NVRTC {version[0]}.{version[1]} no longer compiles for a GPU of compute capability "
            f"{architecture / 10}. Install an older cuda-bindings, to match PyTorch's CUDA."
        )
    # Machine code also loads under a driver that is older than NVRTC, which PTX does not.
    earlier = max(each for each in known if each <= architecture)
    target = f"sm_{architecture}" if architecture in known else f"compute_{earlier}"
    headers = {name: (SOURCES / name).read_bytes() for name in _HEADERS}

    def build(file: Path) -> None:
        file.with_suffix(".cu").write_text(source, "utf-8")
        file.write_bytes(_compile(nvrtc, source, headers, target))

    recipe = repr((version, _OPTIONS, target, headers, source))
    return cached("kernels", recipe, f"kernel.{target}", build).read_bytes()


def _compile(nvrtc: ModuleType, source: str, headers: dict[str, bytes], target: str) -> bytes:
    files = len(headers), list(headers.values()), [name.encode() for name in headers]
    program = checked(nvrtc, "nvrtcCreateProgram", source.encode(), b"kernel.cu", *files)

    def read(what: str) -> bytes:
        content = bytearray(checked(nvrtc, f"nvrtcGet{what}Size", program))
        checked(nvrtc, f"nvrtcGet{what}", program, content)
        return bytes(content)

    options = [text.encode() for text in (*_OPTIONS, f"--gpu-architecture={target}")]
    try:
        checked(nvrtc, "nvrtcCompileProgram", program, len(options), options)
        return read("CUBIN" if target.startswith("sm_") else "PTX")
    except NeuralPIError as error:
        lines = read("ProgramLog").rstrip(b"\0").decode(errors="replace").splitlines()
        raise NeuralPIError("\n".join([str(error), *lines[:15]])) from None
    finally:
        nvrtc.nvrtcDestroyProgram(program)
