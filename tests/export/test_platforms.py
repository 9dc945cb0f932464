import io
import re
import sys
import zipfile

import pytest

from export import export_controller
from neuralpi import InputError

SUFFIXES = {"linux64": "so", "win64": "dll", "darwin64": "dylib"}


def exported_symbols(binary, folder):
    import lief

    (folder / "binary").write_bytes(binary)
    parsed = lief.parse(folder / "binary")
    if isinstance(parsed, lief.PE.Binary):
        return {entry.name for entry in parsed.get_export().entries}
    return {symbol.name.lstrip("_") for symbol in parsed.exported_symbols}


@pytest.mark.slow
@pytest.mark.parametrize("format", ["ssp", "fmu3"])
@pytest.mark.parametrize(
    "platforms",
    # On its first use for Windows, zig spends minutes on compiling the C library.
    [["linux64", "darwin64"], pytest.param(list(SUFFIXES), marks=pytest.mark.long)],
    ids=",".join,
)
def test_each_binary_exports_just_the_standard_functions(platforms, format, runs, tmp_path):
    pytest.importorskip("ziglang")
    file = export_controller(runs("grid"), tmp_path, format=format, platforms=platforms)
    fmus = [outer := zipfile.ZipFile(file)]
    if format == "ssp":
        parts = (outer.read(f"resources/{name}.fmu") for name in ("plant", "controller"))
        fmus = [zipfile.ZipFile(io.BytesIO(part)) for part in parts]
    for fmu in fmus:
        header = fmu.read(f"sources/standard/fmi{3 if format == 'fmu3' else 2}Functions.h").decode()
        standard = set(re.findall(r"FMI\d_Export +\w+TYPE +(\w+);", header))
        binaries = [name for name in fmu.namelist() if name.startswith("binaries/")]
        suffixes = sorted(name.split(".")[-1] for name in binaries)
        assert suffixes == sorted(map(SUFFIXES.get, platforms))
        for name in binaries:
            found = exported_symbols(fmu.read(name), tmp_path)
            assert found - {"mh_dylib_header", "dso_handle"} == standard, name


@pytest.mark.skipif(sys.platform == "win32", reason="win64 must be another platform")
def test_without_the_extra_it_says_how_to_get_it(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("fmu_models.shell.platforms.zig_compiler", lambda: None)
    with pytest.raises(InputError, match=r"\.\[cross\]"):
        export_controller(runs("grid"), tmp_path, format="fmu2", platforms=["win64"])
