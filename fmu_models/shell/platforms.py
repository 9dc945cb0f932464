"""Compiling an FMU's sources for this machine and for others, and placing the binaries."""

import platform
import struct
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fmu_models.shell.description import ENTRY_SOURCE
from neuralpi.common.compiler import find_compiler, library_options, run_compiler, zig_compiler
from neuralpi.common.errors import InputError, suggestion

# Fused multiply-adds would make results differ from one processor to the next.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden")
_NO_PREFIX = ("-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX")
_SYSTEMS = {
    "linux": ("linux64", ".so", "linux-gnu.2.17"),
    "windows": ("win64", ".dll", "windows-gnu"),
    "darwin": ("darwin64", ".dylib", "macos"),
}
"""Each one's folder in FMI 2, the suffix of its libraries, and its name in Zig."""
_PROCESSORS = ("x86_64", "aarch64")
_PAGE_BITS = 14


@dataclass(frozen=True, order=True)
class Platform:
    processor: str
    system: str
    is_host: bool = False

    @property
    def name(self) -> str:
        """Also its folder in FMI 3."""
        return f"{self.processor}-{self.system}"

    @property
    def suffix(self) -> str:
        return _SYSTEMS[self.system][1]

    def compiler(self) -> list[str]:
        if self.is_host:
            return find_compiler()
        if zig := zig_compiler():
            return [*zig, "-target", f"{self.processor}-{_SYSTEMS[self.system][2]}"]
        raise InputError(
            f"Building for {self.name} on this machine needs the package 'ziglang'. "
            'In the neuralpi checkout, run: pip install ".[cross]"'
        )

    def compile(self, sources: Path, identifier: str) -> bytes:
        library = identifier + self.suffix
        command = [*self.compiler(), *_FLAGS, *_NO_PREFIX, "-Istandard", ENTRY_SOURCE]
        command += ["-o", library, *library_options(for_windows=self.system == "windows")]
        if self.system != "darwin" or not self.is_host:
            command.append("-s")
        run_compiler(command, sources)
        return (sources / library).read_bytes()


def choose_platforms(names: Sequence[str] | None) -> list[Platform]:
    """FMI 2's names stand for x86-64, except that of this system, which is this machine's."""
    system = {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux")
    machine = platform.machine().lower()
    host = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine), system
    known = {row[0]: host if one == system else ("x86_64", one) for one, row in _SYSTEMS.items()}
    known |= {f"{kind}-{one}": (kind, one) for kind in _PROCESSORS for one in _SYSTEMS}
    given = [names] if isinstance(names, str) else names or [_SYSTEMS[system][0]]
    chosen = {name.lower() for name in given}
    for name in sorted(chosen - set(known)):
        # By its letters alone, "arm64" is nearest to darwin64, which is another processor.
        is_arm = "arm" in name or "aarch" in name
        alike = [one for one in known if one.startswith("aarch64") == is_arm]
        meant = suggestion(name.replace("arm64", "aarch64"), alike)
        raise InputError(f"Unknown platform '{name}'. Choose among {', '.join(known)}.{meant}")
    return sorted({Platform(*known[name], is_host=known[name] == host) for name in chosen})


def binary_entries(built: Mapping[Platform, bytes], identifier: str, fmi: int) -> dict[str, bytes]:
    """The binaries by their paths in the FMU.

    FMI 2's folders mean x86, so another processor's binary goes into that of FMI 3. FMPy looks
    only into the former, so it goes there too: alone, or for macOS joined with the one for x86-64.
    """
    entries = {}
    for target, binary in built.items():
        file = identifier + target.suffix
        if fmi == 3 or target.processor != "x86_64":
            entries[f"binaries/{target.name}/{file}"] = binary
        if fmi == 2:
            alike = {one.processor: built[one] for one in built if one.system == target.system}
            is_joined = target.system == "darwin" and len(alike) > 1
            shared = _universal(list(alike.values())) if is_joined else alike.get("x86_64", binary)
            entries[f"binaries/{_SYSTEMS[target.system][0]}/{file}"] = shared
    return entries


def _universal(libraries: Sequence[bytes]) -> bytes:
    """Mach-O libraries in one file: a table of contents, and then each on pages of its own."""
    page = 2**_PAGE_BITS
    table, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", *processor, page + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(page, b"\0") + body
