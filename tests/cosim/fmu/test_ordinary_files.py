"""FMUs as exporters really write them."""

import subprocess
import sys
import tomllib

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._fmu import draft_study, messages
from neuralpi.common.errors import InputError
from tests.cosim.fmu.drives import BINARY, drive_fmu, edit_description, read_zip, write_zip
from tests.cosim.fmu.running import opened, response, run, source_of
from tests.cosim.fmu.tanks import tanks_fmu

LISTED = '<SourceFiles><File name="drive.c"/></SourceFiles>'
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs ELF files and a shell")


def assert_runs(file):
    assert_allclose(response(source_of(file), 10, 1.0)[-1], 1 - np.exp(-0.1))


def with_code(file, old, new, **more_entries):
    entries = read_zip(file)
    assert old.encode() in entries["sources/drive.c"]
    entries["sources/drive.c"] = entries["sources/drive.c"].replace(old.encode(), new.encode())
    return write_zip(file, entries | more_entries)


def test_sources_that_the_description_does_not_list_are_built(tmp_path):
    file = edit_description(drive_fmu(tmp_path / "d.fmu", source_only=True), (LISTED, ""))
    entries = read_zip(file)
    entries["sources/include/options.h"] = entries.pop("sources/options.h")
    assert_runs(write_zip(file, entries | {"sources/all.c": '#include "drive.c"\n'}))
    with pytest.raises(InputError, match=r"do not compile.*lists none, so all were tried"):
        source_of(write_zip(file, entries | {"sources/other.c": "#error no\n"}))


@pytest.mark.parametrize("has_fmpys_library", [True, False])
def test_a_log_message_names_its_variables(tmp_path, monkeypatch, has_fmpys_library):
    if not has_fmpys_library:  # as on ARM Linux
        monkeypatch.delitem(sys.modules, "fmpy.logging")
        monkeypatch.setattr(fmpy, "platform", "absent")
        monkeypatch.setattr(messages, "_formatter", messages._formatter.__wrapped__)
    file = drive_fmu(tmp_path / "d.fmu", "error", source_only=True)
    with opened(source_of(with_code(file, "seized at %g", "##2 at %g: #r2# #i2# #r77#"))) as plant:
        run(plant, 1)
        assert plant.failures[0].endswith("the bearing #2 at 0: tau #i2# #r77#")


@on_linux
def test_arm_linux_does_without_fmpys_libraries_in_silence():
    as_on_arm = """
import ctypes, platform
platform.machine = lambda: "aarch64"
load = ctypes.cdll.LoadLibrary
ctypes.cdll.LoadLibrary = lambda path: load("absent" if "logging" in str(path) else path)
import cosim._fmu.exchange, fmpy
print(fmpy.architecture, cosim._fmu.exchange.Solver.__name__)
"""
    printed = subprocess.check_output([sys.executable, "-c", as_on_arm], text=True)
    assert printed == "aarch64 Lsoda\n"


@on_linux
def test_a_helper_program_runs_though_the_archive_has_no_modes(tmp_path):
    file = with_code(
        drive_fmu(tmp_path / "d.fmu", source_only=True),
        "if (ONCE &&",
        'if (system("../resources/helper")) return NULL; if (ONCE &&',
        **{"resources/helper": "exit 0\n"},
    )
    assert_runs(file)


@on_linux
def test_sources_go_before_a_binary_for_another_processor(tmp_path):
    entries = read_zip(drive_fmu(tmp_path / "d.fmu"))
    other, code = ("aarch64", 183) if fmpy.architecture == "x86_64" else ("x86_64", 62)
    entries[BINARY] = entries[BINARY][:18] + bytes([code]) + entries[BINARY][19:]
    with pytest.raises(InputError, match=f"has a binary for {other}, not for {fmpy.architecture}"):
        source_of(write_zip(tmp_path / "d.fmu", entries))
    sources = read_zip(drive_fmu(tmp_path / "d.fmu", source_only=True))
    assert_runs(write_zip(tmp_path / "d.fmu", sources | entries))


def test_an_ambiguous_name_is_refused_where_it_is_used(tmp_path):
    file = drive_fmu(tmp_path / "d.fmu", names={"point": "size", "w_max": "J"})
    assert_runs(file)
    for keys in ({"outputs": "size"}, {"outputs": "s*"}, {"parameters": {"J": 2}}):
        with pytest.raises(InputError, match="has several variables named"):
            source_of(file, **keys)
    tanks = edit_description(tanks_fmu(tmp_path / "t.fmu"), ('"stop_time"', '"level[2]"'))
    with pytest.raises(InputError, match=r"several variables named 'level\[2\]'"):
        source_of(tanks, outputs="level[2]", inputs="q[2]")


def test_the_start_value_of_a_driven_input_is_kept_or_named(tmp_path):
    file = drive_fmu(tmp_path / "d.fmu")
    edit_description(file, ('unit="N.m" start="0"', 'unit="N.m" start="0.5"'))
    assert "The start value of 'tau' is not used" in source_of(file).info.notes[0]
    inputs = tomllib.loads(draft_study(file, tmp_path / "study.toml"))["plant"]["inputs"]
    source = source_of(file, inputs=inputs)
    assert inputs == [{"name": "tau", "offset": 0.5}] and not source.info.notes
    assert_allclose(response(source, 10)[-1], 0.5 * (1 - np.exp(-0.1)))
