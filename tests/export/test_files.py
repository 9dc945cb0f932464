"""Where exports go, what they refuse, and that they can be made again byte for byte."""

import logging
import shutil
import sys
import zipfile

import pytest

from export import export_controller
from export.metadata import read_law, read_metadata
from neuralpi import InputError, load_study
from neuralpi.runs.folder import locked
from tests.export.drivers import run
from tests.export.laws import GAINS, run_of


@pytest.fixture
def fixed(tmp_path):
    return run_of(load_study("ne39", GAINS), tmp_path / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_a_moved_run_gives_the_same_bytes_in_another_process(runs, exported, tmp_path):
    firsts = [exported("grid", format) for format in ("fmu2", "fmu3", "ssp")]
    firsts += [exported("grid"), exported("grid", per_node=True)]
    moved = tmp_path / "moved é"
    moved.mkdir()
    for name in ("study.toml", "checkpoint.safetensors"):
        shutil.copy(runs("grid").path / name, moved)
    script = """
import sys
from export import export_controller
for format in ("fmu2", "fmu3", "ssp", "onnx"):
    assert "torch" not in sys.modules
    export_controller(".", format=format)
export_controller(".", per_node=True)
"""
    run(sys.executable, "-c", script, cwd=moved)
    names = ["controller.fmu", "controller-fmi3.fmu", "system.ssp", "controller.onnx", "nodes-onnx"]
    assert [first.name for first in firsts] == names
    for first in firsts[:-1]:
        assert (moved / first.name).read_bytes() == first.read_bytes(), first.name
    assert contents(moved / "nodes-onnx") == contents(firsts[-1])


def test_out_may_be_a_file_or_a_folder(fixed, tmp_path):
    assert export_controller(fixed, tmp_path / "a/b/c.onnx") == tmp_path / "a/b/c.onnx"
    assert export_controller(fixed, tmp_path / "a") == tmp_path / "a/controller.onnx"
    assert export_controller(fixed, f"{tmp_path}/new/") == tmp_path / "new/controller.onnx"
    for _ in range(2):
        assert export_controller(fixed, tmp_path / "a", per_node=True) == tmp_path / "a"
    assert (tmp_path / "a/b/c.onnx").exists()


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        (None, {"format": "fmu"}, "Did you mean 'fmu"),
        (None, {"platforms": ["win64"]}, "Leave out --platform"),
        (None, {"format": "fmu2", "platforms": ["win46"]}, "Did you mean 'win64'"),
        ("x.fmu", {}, "does not end in .onnx"),
        ("study.toml", {}, "does not end in .onnx"),
        ("plant.fmu", {"format": "fmu2"}, "keeps its plant"),
        ("x.onnx", {"per_node": True}, "writes a folder"),
        ("study.toml", {"per_node": True}, "writes a folder"),
        (".", {"per_node": True}, "manifest.json of something else"),
        ("study.toml/x.onnx", {}, "Cannot write"),
    ],
)
def test_bad_requests_get_one_line_and_change_nothing(out, options, message, fixed):
    (fixed.path / "manifest.json").write_text('{"name": "a web page"}')
    before = contents(fixed.path)
    with pytest.raises(InputError, match=message) as caught:
        export_controller(fixed, out and fixed.path / out, **options)
    assert "\n" not in str(caught.value)
    assert contents(fixed.path) == before


def test_a_run_that_is_being_written_can_only_be_exported_elsewhere(fixed, tmp_path):
    script = """
import sys
from export import export_controller
from neuralpi import InputError
export_controller(*sys.argv[1:])
try:
    export_controller(sys.argv[1])
except InputError as error:
    print(error)
"""
    with locked(fixed.path):
        printed = run(sys.executable, "-c", script, fixed.path, tmp_path / "c.onnx")
    assert "Another process is writing" in printed
    assert (tmp_path / "c.onnx").exists()


def test_unfinished_training_is_exported_with_a_warning_and_a_mark(tmp_path, caplog):
    unfinished = run_of(load_study("ne39", GAINS), tmp_path, finished=False)
    with caplog.at_level(logging.WARNING):
        assert read_metadata(export_controller(unfinished))["finished"] is False
    assert "not finished" in caplog.text


@pytest.mark.parametrize("name", ["c.onnx", "c.fmu"])
@pytest.mark.parametrize("damage", ["missing", "folder", "empty", "text", "cut", "zip"])
def test_an_unreadable_file_is_named(name, damage, exported, tmp_path):
    file = tmp_path / name
    whole = exported("grid", "fmu2" if name == "c.fmu" else "onnx").read_bytes()
    if damage == "folder":
        file.mkdir()
    elif damage == "zip":
        zipfile.ZipFile(file, "w").close()
    elif damage != "missing":
        file.write_bytes({"empty": b"", "text": b"y,u\n1,2\n", "cut": whole[:9000]}[damage])
    for read in (read_metadata, read_law):
        with pytest.raises(InputError, match=name):
            read(file)
