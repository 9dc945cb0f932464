"""Finding and running a C compiler."""

import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.leftovers import temporary_folder


class NoCompilerError(InputError):
    """This machine has no C compiler."""


def zig_compiler() -> list[str] | None:
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def find_compiler() -> list[str]:
    """The command of a compiler that takes GCC's options: `CC`, else the system's, else Zig's.

    On Windows Zig's goes first, as a compiler on the path is often for 32 bits or lacks its SDK.
    """
    if chosen := _words(os.environ.get("CC", "")):
        if Path(chosen[0]).stem.lower() in ("cl", "clang-cl"):
            raise NoCompilerError(
                f"CC names '{chosen[0]}', which does not take GCC's options. "
                "Unset CC, or name gcc or clang."
            )
        if shutil.which(chosen[0]):
            return chosen
        raise NoCompilerError(
            f"CC names the C compiler '{chosen[0]}', which does not exist. Correct or unset CC."
        )
    zig = zig_compiler()
    if not (zig and sys.platform == "win32"):
        for name in ("cc", "gcc", "clang"):
            if (path := shutil.which(name)) and not _is_apples_placeholder(path):
                return [path]
    if zig:
        return [*zig, "-mcpu=baseline"]  # left to itself, it builds for this very processor
    raise NoCompilerError(
        "No C compiler was found. Install one (Debian or Ubuntu: apt install gcc; macOS: "
        'xcode-select --install; any system: pip install ".[cross]" in the neuralpi checkout).'
    )


def compiler_version(compiler: Sequence[str]) -> str:
    return _output_of(*compiler, "--version")


def library_options(for_windows: bool | None = None) -> list[str]:
    """What makes a shared library, by default for this system. They go after the sources."""
    if sys.platform == "win32" if for_windows is None else for_windows:
        # Clang's MSVC target refuses -fPIC, and has no libm. All are stripped alike, as Zig would
        # spend a minute on building its C library a second time.
        return ["-shared", "-s"]
    return ["-shared", "-fPIC", "-lm"]


def native_options() -> tuple[str, ...]:
    """What lets code use all of this processor, where that is safe."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ()
    # MinGW's GCC spills AVX registers with aligned moves to a stack that it does not align.
    if sys.platform == "win32" and "clang" not in compiler_version(find_compiler()):
        return ()
    return ("-march=native",)


def run_compiler(command: Sequence[str], folder: Path) -> None:
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        last_lines = "\n".join(finished.stderr.strip().splitlines()[-15:])
        raise NeuralPIError(
            f"The C compiler failed with status {finished.returncode}:\n{last_lines}"
        )


def _words(command: str) -> list[str]:
    if sys.platform != "win32":
        return shlex.split(command)
    if Path(command).is_file():  # a path with spaces
        return [command]
    return [word.strip('"') for word in shlex.split(command, posix=False)]


def _is_apples_placeholder(path: str) -> bool:
    """Without the developer tools, macOS has a `cc` that only offers to install them."""
    is_apples = sys.platform == "darwin" and path.startswith("/usr/bin/")
    return is_apples and not _output_of("/usr/bin/xcode-select", "--print-path")


@functools.cache
def _output_of(*command: str) -> str:
    with temporary_folder() as folder:  # Zig leaves an a.o behind
        asked = subprocess.run(command, cwd=folder, capture_output=True)
    return asked.stdout.decode(errors="replace")
