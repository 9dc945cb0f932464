"""Compiling an FMU's sources for this machine and for others."""

import platform
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fmu_models.shell.description import ENTRY_SOURCE
from neuralpi.common.compiler import find_compiler, run_compiler, zig_compiler
from neuralpi.common.errors import InputError, suggestion

# Fused multiply-adds would make results differ from one processor to the next.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden")


@dataclass(frozen=True)
class Platform:
    name: str  # also its folder in FMI 2
    system: str
    suffix: str
    zig_system: str
    processor: str = "x86_64"
    is_host: bool = False

    def binary(self, identifier: str, fmi: int) -> str:
        folder = self.name if fmi == 2 else f"{self.processor}-{self.system}"
        return f"binaries/{folder}/{identifier}{self.suffix}"

    def compiler(self) -> list[str]:
        if self.is_host:
            return find_compiler()
        if zig := zig_compiler():
            return [*zig, "-target", f"{self.processor}-{self.zig_system}"]
        raise InputError(
            f"Building for {self.name} on this machine needs the package 'ziglang'. "
            'In the neuralpi checkout, run: pip install ".[cross]"'
        )

    def compile(self, sources: Path, identifier: str) -> bytes:
        library = identifier + self.suffix
        command = [*self.compiler(), *_FLAGS, "-shared", "-Istandard", ENTRY_SOURCE, "-o", library]
        if self.system != "windows":
            command += ["-fPIC", "-lm"]
        if self.system != "darwin" or not self.is_host:
            command.append("-s")
        run_compiler(command, sources)
        return (sources / library).read_bytes()


_SYSTEMS = {
    "linux64": ("linux", ".so", "linux-gnu.2.17"),
    "win64": ("windows", ".dll", "windows-gnu"),
    "darwin64": ("darwin", ".dylib", "macos"),
}


def choose_platforms(names: Sequence[str] | None) -> list[Platform]:
    """The named platforms. This machine's own is built for its processor, the others for x86-64."""
    host = {"win32": "win64", "darwin": "darwin64"}.get(sys.platform, "linux64")
    machine = platform.machine().lower()
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    chosen = sorted({names} if isinstance(names, str) else set(names or [host]))
    for name in chosen:
        if name not in _SYSTEMS:
            raise InputError(
                f"Unknown platform '{name}'. Choose among {', '.join(_SYSTEMS)}."
                + suggestion(name, _SYSTEMS)
            )
    return [
        Platform(name, *_SYSTEMS[name], processor if name == host else "x86_64", name == host)
        for name in chosen
    ]
