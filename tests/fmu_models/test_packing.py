"""The FMU as a file: other tools' checks, platforms, text, repeatable bytes and the cache."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from fmu_models import _build, build_plant
from fmu_models.shell import platforms
from fmu_models.shell.units import base_unit
from neuralpi import InputError, load_study
from tests.fmu_models.binaries import exported_symbols
from tests.fmu_models.running import build, running
from tests.fmu_models.test_language import JUMPS

LAG = "model M parameter Real k = 1; output Real y; equation der(y) = k - y; end M;"


def standard_functions(folder, fmi):
    header = (folder / "sources" / "standard" / f"fmi{fmi}Functions.h").read_text()
    return set(re.findall(r"FMI\d_Export \w+TYPE +(fmi\w+);", header))


def fmutool_complaints(fmu):
    command = [Path(sys.executable).with_name("fmutool"), "-input", fmu, "-check"]
    checked = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert "seems to be compliant" in checked.stdout
    return [line for line in checked.stdout.splitlines() if not line.startswith("INFO")]


@pytest.mark.parametrize("fmi", [2, 3])
def test_fmutool_accepts_plants_and_models_with_events(tmp_path, fmi):
    for name in ("ne39", "platoon"):
        assert fmutool_complaints(build_plant(load_study(name), tmp_path / "p.fmu", fmi=fmi)) == []
    assert fmutool_complaints(build(tmp_path, JUMPS, fmi=fmi)) == []


@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF")
@pytest.mark.parametrize("fmi", [2, 3])
def test_binary_exports_the_standard_and_needs_only_libc_and_libm(tmp_path, fmi):
    fmu = build_plant(load_study("ne39"), tmp_path / "plant.fmu", fmi=fmi)
    folder = Path(fmpy.extract(fmu, tmp_path / "unpacked"))
    [binary] = folder.glob("binaries/*/*")
    assert exported_symbols(binary) == standard_functions(folder, fmi)
    dynamic = subprocess.check_output(["readelf", "-d", binary], text=True)
    assert set(re.findall(r"NEEDED.*\[(\w+)", dynamic)) == {"libc", "libm"}


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF")
@pytest.mark.parametrize(
    ("fmi", "folders"),
    [(2, {"linux64", "win64", "darwin64"}), (3, {"-linux", "-windows", "-darwin"})],
)
def test_other_platforms_export_the_standard_and_repeat(tmp_path, monkeypatch, fmi, folders):
    pytest.importorskip("ziglang")
    built = []
    for name in ("first", "second"):
        monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / name))
        fmu = build(tmp_path, LAG, fmi=fmi, platforms=["win64", "darwin64", "linux64"])
        built.append(fmu.read_bytes())
    assert built[0] == built[1]
    assert validate_fmu(str(fmu)) == []
    folder = Path(fmpy.extract(fmu, tmp_path / "unpacked"))
    binaries = list(folder.glob("binaries/*/*"))
    assert {re.sub(".*-", "-", binary.parent.name) for binary in binaries} == folders
    for binary in binaries:
        assert exported_symbols(binary) == standard_functions(folder, fmi), binary


def test_other_platforms_name_the_extra(tmp_path, monkeypatch):
    monkeypatch.setattr(platforms, "zig_compiler", lambda: None)
    with pytest.raises(InputError, match=r"ziglang.*\[cross\]"):
        build(tmp_path, LAG, platforms=["win64", "darwin64"])


def test_no_compiler_says_how_to_get_one(tmp_path, monkeypatch):
    monkeypatch.setattr("neuralpi.common.compiler.zig_compiler", lambda: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(InputError, match=r"No C compiler.*apt install gcc"):
        build(tmp_path, LAG)


@pytest.mark.parametrize("fmi", [2, 3])
def test_names_and_descriptions_stay_text(tmp_path, fmi):
    text = '"Größe" */ <b>&amp; %s%n ??/ #r1# 電 \\'
    quoted = '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
    name = "'a */ <b> %n'"
    source = f"""model '/* <e> */' {quoted}
      input Real {name}(unit = {quoted}) {quoted};
      output Real y = {name} "bell \\a";
    equation
      assert(y < 1, {quoted});
    end '/* <e> */';"""
    fmu = build(tmp_path, source, "'/* <e> */'", fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    with running(fmu) as model:
        variable = model.variables[name]
        assert (model.description.description, variable.description, variable.unit) == (text,) * 3
        with pytest.raises(FMICallException):
            model.start(**{name: 2.0})
        assert text in model.log[-1].replace("%%", "%").replace("##", "#")


def test_builds_repeat_and_are_cached_by_content(tmp_path, monkeypatch):
    compiled = []
    compile_model = _build._compile
    monkeypatch.setattr(_build, "_compile", lambda *a: compiled.append(1) or compile_model(*a))
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / "cache"))
    elsewhere = tmp_path / "un autre dossier é"
    elsewhere.mkdir()

    first = build(tmp_path, LAG).read_bytes()
    assert (build(elsewhere, LAG).read_bytes(), len(compiled)) == (first, 1)
    [cached] = (tmp_path / "cache").rglob("*.fmu")
    cached.write_bytes(first[: len(first) // 2])
    assert (build(elsewhere, LAG).read_bytes(), len(compiled)) == (first, 2)

    monkeypatch.setattr("neuralpi.common.cache.MAX_BYTES", 0)
    with zipfile.ZipFile(build(tmp_path, LAG, parameters={"k": 7})) as changed:
        assert b'start="7.0"' in changed.read("modelDescription.xml")
    assert not cached.exists()


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("N.m/rad", {"kg": 1, "m": 2, "s": -2, "rad": -1}),
        ("pu.s/Hz", {"s": 2}),
        ("MW", {"kg": 1, "m": 2, "s": -3, "factor": 1e6}),
        ("J/(kg.K)", {"m": 2, "s": -2, "K": -1}),
        ("furlong/s", None),
    ],
)
def test_units_in_base_units(unit, expected):
    assert base_unit(unit) == expected
