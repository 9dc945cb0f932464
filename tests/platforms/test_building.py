"""Compilers, binaries' folders and quoting on other systems, and linking FMUs' sources."""

import platform
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import fmpy
import pytest

from export import export_controller
from fmu_models import build_plant
from fmu_models.reading.description import read_description
from fmu_models.shell.platforms import binary_entries, choose_platforms
from neuralpi.common import compiler, shell
from neuralpi.common.errors import InputError
from tests.export.laws import run_of, study_of
from tests.fmu_models.running import build

LAG = "model M output Real y; equation der(y) = 1 - y; end M;"
LINKED = """
#include <stdio.h>
const char *PLANT_fmi@GetVersion(void), *CONTROLLER_fmi@GetVersion(void);
int main(void) { return !printf("%s %s", PLANT_fmi@GetVersion(), CONTROLLER_fmi@GetVersion()); }
"""


def pretend(monkeypatch, system, machine):
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.delenv("CC", raising=False)


@pytest.mark.parametrize("fmi", [2, 3])
def test_a_plant_and_a_controller_link_into_one_program(tmp_path, fmi):
    study, main = study_of("grid"), LINKED.replace("@", str(fmi))
    files = {
        "PLANT": build_plant(study, tmp_path / "plant.fmu", fmi=fmi),
        "CONTROLLER": export_controller(run_of(study, tmp_path / "run"), format=f"fmu{fmi}"),
    }
    for role, file in files.items():
        main = main.replace(role, fmpy.read_model_description(file).coSimulation.modelIdentifier)
        sources = Path(fmpy.extract(file, tmp_path / role), "sources")
        command = [*compiler.find_compiler(), "-Istandard", "-c", "fmu.c"]
        subprocess.run([*command, "-o", tmp_path / f"{role}.o"], cwd=sources, check=True)
    (tmp_path / "main.c").write_text(main)
    command = [*compiler.find_compiler(), "main.c", "PLANT.o", "CONTROLLER.o", "-lm", "-o", "both"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "both"], text=True) == f"{fmi}.0 {fmi}.0"


@pytest.mark.parametrize(
    ("host", "names", "expected"),
    [
        (("darwin", "arm64"), None, {"aarch64-darwin": "aarch64", "darwin64": "aarch64"}),
        (("linux", "aarch64"), None, {"aarch64-linux": "aarch64", "linux64": "aarch64"}),
        (("win32", "AMD64"), ["win64", "x86_64-windows"], {"win64": "x86_64"}),
        (
            ("linux", "x86_64"),
            ["aarch64-linux", "linux64"],
            {"aarch64-linux": "aarch64", "linux64": "x86_64"},
        ),
    ],
)
def test_where_fmi_2_keeps_each_processors_binary(monkeypatch, host, names, expected):
    pretend(monkeypatch, *host)
    built = {one: one.processor for one in choose_platforms(names)}
    entries = binary_entries(built, "m", 2)
    assert {name.split("/")[1]: processor for name, processor in entries.items()} == expected


@pytest.mark.slow
def test_a_misspelt_platform_is_not_led_to_another_processor():
    for name in ("arm64", "darwin-arm64", "linuxarm64", "win-arm64", "aarch64"):
        with pytest.raises(InputError) as refusal:
            choose_platforms([name])
        assert re.findall("Did you mean '(?!aarch64)", str(refusal.value)) == []
    with pytest.raises(InputError, match="Did you mean 'aarch64-darwin'"):
        choose_platforms(["arm64-darwin"])
    assert choose_platforms(["Win64"]) == choose_platforms(["win64"])


def test_one_file_serves_both_kinds_of_mac(tmp_path):
    import lief

    pytest.importorskip("ziglang")
    fmu = build(tmp_path, LAG, platforms=["x86_64-darwin", "aarch64-darwin"])
    assert read_description(fmu).binaries == {
        "binaries/darwin64/M.dylib": {"x86_64", "aarch64"},
        "binaries/aarch64-darwin/M.dylib": {"aarch64"},
    }
    parts = lief.MachO.parse(zipfile.ZipFile(fmu).extract("binaries/darwin64/M.dylib", tmp_path))
    assert [part.header.cpu_type.name for part in parts] == ["ARM64", "X86_64"]
    assert all("_fmi2DoStep" in {one.name for one in part.exported_symbols} for part in parts)
    assert parts.at(0).has_code_signature  # without one, Apple Silicon loads no library


def test_windows_gets_options_that_its_compilers_take(monkeypatch):
    pretend(monkeypatch, "win32", "AMD64")
    monkeypatch.setattr(compiler, "zig_compiler", lambda: ["zig", "cc"])
    monkeypatch.setattr(compiler.shutil, "which", lambda name: name)
    versions = {"zig": "clang version 19", r"C:\my tools\gcc.exe": "gcc (MinGW-W64) 14"}
    monkeypatch.setattr(compiler, "_output_of", lambda program, *rest: versions[program])
    assert compiler.library_options() == ["-shared", "-s"]
    assert compiler.find_compiler()[0] == "zig" and compiler.native_options() == ("-march=native",)
    monkeypatch.setenv("CC", r'"C:\my tools\gcc.exe" -m64')
    assert compiler.find_compiler() == [r"C:\my tools\gcc.exe", "-m64"]
    assert compiler.native_options() == ()
    monkeypatch.setenv("CC", "cl.exe")
    with pytest.raises(InputError, match="does not take GCC's options"):
        compiler.find_compiler()


@pytest.mark.parametrize(("tools", "chosen"), [("", "zig"), ("/Library/Developer", "/usr/bin/cc")])
def test_a_mac_without_developer_tools_gets_zig(monkeypatch, tools, chosen):
    pretend(monkeypatch, "darwin", "arm64")
    monkeypatch.setattr(compiler, "zig_compiler", lambda: ["zig", "cc"])
    monkeypatch.setattr(compiler.shutil, "which", lambda name: f"/usr/bin/{name}")
    monkeypatch.setattr(compiler, "_output_of", lambda *command: tools)
    assert compiler.find_compiler()[0] == chosen


@pytest.mark.parametrize("word", [r"runs\a", "my runs\\", 'say \\"a b"', "a b\\\\c", ""])
def test_arguments_are_quoted_for_windows(monkeypatch, word):
    pretend(monkeypatch, "win32", "AMD64")
    assert shell.quoted(word) == subprocess.list2cmdline([word])


def test_a_setting_keeps_its_value_on_windows(monkeypatch):
    pretend(monkeypatch, "win32", "AMD64")
    assert shell.quoted("a&b") == '"a&b"'
    argument = re.fullmatch('"([^"]*)"', shell.quoted_setting("k", '["a b", {c = "d"}]'))[1]
    assert tomllib.loads(argument) == {"k": ["a b", {"c": "d"}]}
