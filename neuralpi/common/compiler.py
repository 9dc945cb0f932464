"""Finding and running a C compiler."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from neuralpi.common.errors import InputError, NeuralPIError


class NoCompilerError(InputError):
    """This machine has no C compiler."""


def zig_compiler() -> list[str] | None:
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def find_compiler() -> list[str]:
    """The command of a compiler that takes GCC's options: `CC`, else the system's, else Zig's."""
    if chosen := shlex.split(os.environ.get("CC", ""), posix=os.name != "nt"):
        if shutil.which(chosen[0]):
            return chosen
        raise NoCompilerError(
            f"CC names the C compiler '{chosen[0]}', which does not exist. Correct or unset CC."
        )
    for name in ("cc", "gcc", "clang"):
        if path := shutil.which(name):
            return [path]
    if zig := zig_compiler():
        return zig
    raise NoCompilerError(
        "No C compiler was found. Install one (Debian or Ubuntu: apt install gcc; macOS: "
        'xcode-select --install; any system: pip install ".[cross]" in the neuralpi checkout).'
    )


def run_compiler(command: Sequence[str], folder: Path) -> None:
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        last_lines = "\n".join(finished.stderr.strip().splitlines()[-15:])
        raise NeuralPIError(
            f"The C compiler failed with status {finished.returncode}:\n{last_lines}"
        )
