"""The sources that a controller FMU ships, built without our packer."""

import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from tests.export.drivers import run
from tests.export.laws import KINDS, slow_except

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Istandard", "-I."]
SANITIZERS = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
NO_PREFIX = "-DFMI2_OVERRIDE_FUNCTION_PREFIX"
PROGRAMS = Path(__file__).with_name("c")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs GCC's or Clang's sanitizers")


def sources(file, folder):
    zipfile.ZipFile(file).extractall(folder)
    return folder / "sources"


@pytest.mark.parametrize(
    "kind", slow_except([*KINDS, "node"], "grid", "platoon-tanh", "grid-dense")
)
def test_plain_c_is_clean(kind, exported, tmp_path):
    if kind == "node":
        file = exported("grid", "fmu2", per_node=True) / "node_10.fmu"
    else:
        file = exported(kind, "fmu2")
    folder = sources(file, tmp_path)
    run("cc", *STRICT, *SANITIZERS, "controller.c", PROGRAMS / "plain.c", "-lm", cwd=folder)
    assert run(folder / "a.out") == "ok\n"


@pytest.mark.parametrize("format", ["fmu2", "fmu3"])
def test_the_fmu_compiles_without_a_warning(format, exported, tmp_path):
    run("cc", *STRICT, "-O2", "-c", "fmu.c", cwd=sources(exported("grid", format), tmp_path))


def test_a_million_steps_do_not_drift_or_allocate(exported, tmp_path):
    folder = sources(exported("grid-design-1", "fmu2"), tmp_path)
    program = [PROGRAMS / "million_steps.c", "controller.c", "-Wl,--wrap=malloc,--wrap=calloc"]
    run("cc", *STRICT, *SANITIZERS, "-O1", NO_PREFIX, "fmu.c", *program, "-lm", cwd=folder)
    assert run(folder / "a.out") == "ok\n"


@pytest.mark.skipif(not shutil.which("readelf"), reason="needs binutils")
def test_the_binary_needs_only_libc_and_libm(exported, tmp_path):
    sources(exported("grid-marginal-cost", "fmu2"), tmp_path)
    lines = run("readelf", "-d", tmp_path / "binaries/linux64/controller.so").splitlines()
    needed = {line.split("[")[1].split(".")[0] for line in lines if "NEEDED" in line}
    assert needed == {"libc", "libm"}
