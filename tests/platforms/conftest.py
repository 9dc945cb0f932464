import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fmu_models.shell.platforms import choose_platforms

ARM_ROOT = Path("/usr/aarch64-linux-gnu")


class Machine:
    """Compiles a program for a platform, and runs it there."""

    def __init__(self, name, runner=(), environment=None):
        [self.platform] = choose_platforms([name])
        self._runner, self._environment = runner, os.environ | (environment or {})

    def compile(self, folder, *arguments):
        program = folder / f"{self.platform.name}.exe"
        libraries = [] if self.platform.system == "windows" else ["-ldl", "-lm"]
        command = [*self.platform.compiler(), "-O2", "-s", *arguments, "-o", program, *libraries]
        subprocess.run(command, cwd=folder, check=True)
        return program

    def run(self, program, *arguments):
        # Files, as Wine's server would hold a pipe open until it ends.
        printed = program.with_suffix(".txt")
        with printed.open("w") as out, program.with_suffix(".log").open("w+") as log:
            finished = subprocess.run(
                [*self._runner, program, *arguments],
                cwd=program.parent,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
            )
        assert finished.returncode == 0, program.with_suffix(".log").read_text()
        return printed.read_text()


def need(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session")
def host():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the other platforms are emulated on x86-64 Linux")
    return Machine("linux64")


@pytest.fixture(scope="session", params=["aarch64-linux", "win64"])
def emulated(request, host, tmp_path_factory):
    pytest.importorskip("ziglang")
    if request.param == "aarch64-linux":
        need(shutil.which("qemu-aarch64") and ARM_ROOT.is_dir(), "qemu-user and libc6-arm64-cross")
        yield Machine(request.param, ["qemu-aarch64", "-L", ARM_ROOT])
        return
    need(shutil.which("wine"), "wine and wine64")
    prefix = tmp_path_factory.mktemp("wine")
    # Without .NET, the browser engine and desktop menus, Wine neither downloads nor leaves files.
    settings = {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
    }
    yield Machine(request.param, ["wine"], settings)
    subprocess.run(["wineserver", "--kill"], env=os.environ | settings)
    subprocess.run(["wineserver", "--wait"], env=os.environ | settings)
    shutil.rmtree(prefix)
