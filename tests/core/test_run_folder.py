import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from neuralpi import InputError, load_study, open_run
from neuralpi.common.files import replacing
from neuralpi.runs.folder import writing_run


def start(study, out=None):
    with writing_run(study, out) as run:
        return run


def test_a_run_is_continued_only_by_the_same_controller(tmp_path):
    start(load_study("ne39"), tmp_path)
    longer = start(load_study("ne39", {"validation.duration": 60}), tmp_path)
    assert longer.study.validation.duration == 60
    with pytest.raises(InputError, match=r"another training\.batch"):
        start(load_study("ne39", {"training.batch": 5}), tmp_path)
    assert open_run(tmp_path).study == longer.study


def test_the_default_folder_steps_aside_for_another_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = [start(load_study("ne39", {"seed": seed})).path for seed in (0, 1, 0, 1)]
    assert folders == [Path("runs/ne39"), Path("runs/ne39-2")] * 2
    assert start(load_study("ne39", {"name": "../../up"})).path == Path("runs/up")


def test_a_run_keeps_its_files_and_can_be_moved(tmp_path):
    file = tmp_path / "my plant.fmu"
    file.write_bytes(b"content")
    plant = {"kind": "fmu", "file": file, "outputs": ["y"], "inputs": ["u"]}
    start(load_study("ne39", {"validation.plant": plant}), tmp_path / "first")
    file.unlink()
    (tmp_path / "first").rename(tmp_path / "second")
    assert open_run(tmp_path / "second").study.validation.plant.file.read_bytes() == b"content"


def test_a_second_process_is_kept_out(tmp_path):
    with writing_run(load_study("ne39"), tmp_path):
        command = [sys.executable, "-m", "neuralpi_cli", "run", "ne39", "--out", tmp_path]
        second = subprocess.run(command, capture_output=True, text=True)
    assert second.returncode == 2
    assert "Another process is writing" in second.stderr


def test_a_full_disk_is_found_before_the_work(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    with pytest.raises(InputError, match="Free some space"):
        start(load_study("ne39"), tmp_path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    file = tmp_path / "report.json"
    file.write_text("earlier")
    with pytest.raises(InputError, match="No space left"), replacing(file) as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("report.json", "earlier")
    ]
