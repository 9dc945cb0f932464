"""Files that must be refused with a cause and a remedy, and untidy ones that must run."""

import contextlib
import stat
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cosim._fmu import describe_fmu, draft_study
from neuralpi.common.errors import InputError
from neuralpi_cli._contents import describe
from tests.cosim.fmu.drives import (
    BINARY,
    drive_fmu,
    edit_description,
    read_zip,
    shared_library,
    write_zip,
)
from tests.cosim.fmu.running import response, source_of
from tests.cosim.fmu.tanks import tanks_fmu

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="builds an ELF library")


def refusal(file, **keys):
    with pytest.raises(InputError) as caught:
        response(source_of(file, **keys), 1)
    assert "\n" not in str(caught.value) and file.name in str(caught.value)
    return str(caught.value)


def assert_runs(file, **keys):
    assert_allclose(response(source_of(file, **keys), 10, 1.0)[-1], 1 - np.exp(-0.1))


def link(name):
    entry = zipfile.ZipInfo(name)
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


def test_what_is_no_whole_zip(drive):
    whole = drive.read_bytes()
    for content in (b"", b"model Drive end Drive;", whole[:-200]):
        drive.write_bytes(content)
        assert "not a zip archive" in refusal(drive)
    drive.write_bytes(whole[:1500] + bytes(50) + whole[1550:])
    assert "cannot be unpacked" in refusal(drive)


def test_a_zipped_folder(drive):
    write_zip(drive, {f"drive/{name}": content for name, content in read_zip(drive).items()})
    assert "Zip what is in the folder" in refusal(drive)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('fmiVersion="2.0"', 'fmiVersion="1.0"', "is an FMI 1.0 FMU. Export it again as FMI 2.0"),
        ("</ModelVariables>", "", "not well-formed XML"),
        ('valueReference="3"', 'valueReference="three"', "cannot be used (line "),
        ('modelIdentifier="drive"', 'modelIdentifier="../drive"', "is not a name"),
        ('modelIdentifier="drive"', 'modelIdentifier="other"', "has no other."),
    ],
)
def test_a_description_that_cannot_be_used(drive, old, new, message):
    assert message in refusal(edit_description(drive, (old, new)))


def test_no_binary_for_this_platform(drive):
    others = {"binaries/win32/drive.dll": "", "binaries/aarch64-plan9/drive.so": ""}
    write_zip(drive, {"modelDescription.xml": read_zip(drive)["modelDescription.xml"]} | others)
    assert "(it has aarch64-plan9, win32)" in refusal(drive)
    assert describe_fmu(drive)["platforms"] == ["aarch64-plan9", "win32"]


def test_a_binary_that_is_none_or_lacks_a_function(drive):
    write_zip(drive, read_zip(drive) | {BINARY: "not a library"})
    assert "its binary cannot be loaded" in refusal(drive)
    write_zip(drive, read_zip(drive) | {BINARY: shared_library((("empty.c", "int x;"),))})
    assert "lacks the function fmi2Instantiate" in refusal(drive)


@on_linux
def test_a_missing_shared_library_is_named_and_one_beside_the_binary_is_found(tmp_path):
    helper = shared_library((("h.c", "int helper;"),), "-Wl,-soname,libsolver.so.3")
    (tmp_path / "libsolver.so").write_bytes(helper)
    entries = read_zip(drive_fmu(tmp_path / "drive.fmu", source_only=True))
    sources = tuple(
        (name, entries[f"sources/{name}"].decode()) for name in ("drive.c", "options.h")
    )
    entries[BINARY] = shared_library(sources, f"-L{tmp_path}", "-Wl,--no-as-needed", "-lsolver")
    file = write_zip(tmp_path / "drive.fmu", entries)
    assert "needs the shared library libsolver.so.3" in refusal(file)
    beside = BINARY.replace("drive.so", "libsolver.so.3")
    assert_runs(
        write_zip(file, entries | {f"{beside}.1": helper, link(beside): "libsolver.so.3.1"})
    )


@pytest.mark.parametrize("name", ["../out.txt", "resources\\..\\..\\out.txt", "C:out.txt", "whole"])
def test_entries_that_leave_the_folder(drive, tmp_path, name):
    name = str(tmp_path / "out.txt") if name == "whole" else name
    assert "leads out of the FMU's folder" in refusal(
        write_zip(drive, read_zip(drive) | {name: ""})
    )
    assert not (tmp_path / "out.txt").exists()


def test_a_link_that_leaves_the_folder(drive):
    write_zip(drive, read_zip(drive) | {link("resources/up"): "../.."})
    assert "leads out of the FMU's folder" in refusal(drive)


def test_the_limit_on_unpacked_size(drive):
    write_zip(drive, read_zip(drive) | {"resources/zeros": bytes(3 * 2**20)})
    assert "unpacks to 3 MB, and the limit is 2 MB" in refusal(drive, max_unpacked_mb=2)
    assert_runs(drive, max_unpacked_mb=4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities(drive, encoding):
    entries = read_zip(drive)
    head = '<!DOCTYPE fmiModelDescription [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>'
    text = entries["modelDescription.xml"].decode().replace(DECLARATION, head)
    entries["modelDescription.xml"] = text.replace('"Drive"', '"&b;"').encode(encoding)
    assert "declares XML entities" in refusal(write_zip(drive, entries))


def test_backslashes_and_dots_in_entry_names(drive, tmp_path):
    entries = {f"./{name}".replace("/", "\\"): data for name, data in read_zip(drive).items()}
    file = write_zip(tmp_path / "mon modèle #1 100%.fmu", entries | {"binaries\\": ""})
    assert_runs(file)
    assert describe(file)["name"] == "Drive"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('guid="drive"', 'guid="drive" colour="red"'),
        ('guid="drive"', b'guid="drive" author="Andr\xe9"'),
        ('<Real start="1"/>', '<Real start="1" declaredType="Missing"/>'),
        ('variability="fixed"', 'variability="sometimes"'),
        ("</UnitDefinitions>", '</UnitDefinitions><TypeDefinitions><SimpleType name="T">'
         '<Real colour="red"/></SimpleType></TypeDefinitions>'),
        ('<Unit name="N.m"/>', '<Unit name="N.m"><BaseUnit kg="1.0" factor=""/></Unit>'),
        ('dependencies="3"', 'dependencies="0 77"'),
        ('<Unknown index="1"', '<Unknown index="99"'),
    ],
)  # fmt: skip
def test_small_faults_are_warned_of(drive, caplog, old, new):
    assert_runs(drive)
    assert not caplog.records
    assert_runs(edit_description(drive, (old, new)))
    assert "departs from the standard" in caplog.text
    assert describe(drive)["warnings"]


def test_a_dependency_that_names_no_variable_is_unknown(drive):
    edit_description(drive, ('dependencies="3"', 'dependencies="0"'))
    assert describe_fmu(drive)["feedthrough"] == {"direct": None}


def test_untidy_xml(drive):
    changes = [(DECLARATION, f"\n{DECLARATION}"), ('dependencies="3"', 'dependencies=" 3  4 "')]
    changes += [
        ("<ModelVariables>", "<ModelVariables><!-- index 1 -->"),
        (' variability="fixed"', ""),
    ]
    assert_runs(edit_description(drive, *changes), parameters={"J": 1})
    assert describe(drive)["feedthrough"] == {"direct": ["tau", "load"]}


def test_sources_are_compiled_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / "cache"))
    drive = drive_fmu(tmp_path / "drive.fmu", source_only=True)
    assert_runs(drive)
    assert_runs(tanks_fmu(tmp_path / "tanks.fmu", source_only=True), outputs="level", inputs="q")
    broken = write_zip(
        tmp_path / "broken.fmu", read_zip(drive) | {"sources/options.h": "#error no"}
    )
    assert "its sources do not compile" in refusal(broken)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert_runs(drive)
    edit_description(drive, ('"drive.c"', '"../../drive.c"'))
    assert "leads out of the FMU's folder" in refusal(drive)


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.booleans(),
    st.integers(0, 200),
    st.sampled_from(["", "x", "-1", "0", "1e999", "9" * 20, None]),
)
def test_no_attribute_can_cause_a_traceback(drive, tanks, tmp_path, is_fmi3, place, value):
    entries = read_zip(tanks if is_fmi3 else drive)
    parts = entries["modelDescription.xml"].decode().split('"')
    index = 5 + 2 * (place % (len(parts) // 2 - 2))
    if value is None:
        parts[index - 1] = parts[index - 1][:-1] + "_="
    else:
        parts[index] = value
    file = write_zip(tmp_path / "changed.fmu", entries | {"modelDescription.xml": '"'.join(parts)})
    keys = {"outputs": "level", "inputs": "q"} if is_fmi3 else {}
    with contextlib.suppress(InputError):
        assert describe_fmu(file)["variables"]
        assert "format = 1" in draft_study(file, tmp_path / "study.toml")
        assert source_of(file, **keys).info.nodes
