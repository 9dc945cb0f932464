"""No command replaces a file that it did not make, and a report is replaced whole."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import cosim
from neuralpi import InputError
from neuralpi.common.files import file_sha256, replacing, write_whole
from neuralpi.common.leftovers import temporary_folder
from neuralpi.runs.results import replace_results
from neuralpi_cli import describe
from tests.cli.lag_run import RESULTS, STUDY, contents, edit, record

pytestmark = pytest.mark.usefixtures("passed")


@pytest.mark.parametrize("is_link", [False, True], ids=["file", "link"])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((f"d/{name}", "run good.toml --out d") for name in RESULTS),
        *((f"d/{name}", "run good.toml --out d") for name in ("plant.log", ".lock", "study.toml")),
        ("d/controller.fmu", "run good.toml --out d"),
        ("d/checkpoint.safetensors", "validate good.toml --out d"),
        ("d/plant.fmu", "run ne39 --out d"),
        ("a/trace.csv", "validate a"),
        ("a/controller.onnx", "export a"),
        ("d/x.fmu", "export a --format fmu2 --out d/x.fmu"),
        ("d/node_1.onnx", "export a --per-node --out d"),
        ("d/x.xml", "validate a --junit d/x.xml"),
        ("d/x.csv", "federate a --out d/x.csv"),
        ("a/trace-1.csv", "validate a --scenario 1"),
        ("d/x.fmu", "build-fmu Drive.mo --model Drive --out d/x.fmu"),
        ("d/comparison.csv", "compare ne39 --out d"),
    ],
)
def test_a_users_file_is_never_replaced(neuralpi, name, words, is_link):
    Path("d").mkdir()
    Path(name).unlink(missing_ok=True)
    Path("mine" if is_link else name).write_text("time,my measurements\n")
    if is_link:
        Path(name).symlink_to(Path("mine").absolute())
    before, outcome = contents("."), neuralpi(*words.split())
    assert outcome.status == 2 and Path(name).name in outcome.err
    assert contents(".") == before and Path(name).is_symlink() == is_link


def test_a_table_that_the_user_has_worked_on_is_theirs(neuralpi):
    edit("a/scenarios.csv", "completed", "checked by me")
    assert "scenarios.csv is not as neuralpi wrote it" in neuralpi("validate", "a").err


def test_a_given_controller_in_the_results_folder_survives(neuralpi):
    Path("d").mkdir()
    digest = file_sha256(shutil.copy("a/controller.onnx", "d"))
    Path("link.onnx").symlink_to("d/controller.onnx")
    assert neuralpi("validate", "weak.toml", "--out", "d").status == 2
    assert neuralpi("validate", "weak.toml", "--controller", "link.onnx", "--out", "d").status == 0
    assert record("d")["provenance"]["files"]["controller"]["sha256"] == digest
    assert neuralpi("validate", "d").status == 1  # the run's own weights
    assert "was given with --controller" in neuralpi("export", "d").err
    assert file_sha256("d/controller.onnx") == digest


def test_a_study_in_its_own_results_folder_keeps_its_text(neuralpi):
    Path("study.toml").write_text(STUDY)
    longer = ["--set", "validation.duration=5"]
    assert neuralpi("validate", "study.toml", "--out", ".", *longer).status == 0
    assert "validation.duration" in describe(".")["reason"]
    assert neuralpi("run", "study.toml", "--out", Path.cwd()).status == 0
    assert neuralpi("validate", "good.toml", "--out", ".", *longer).status == 2
    assert Path("study.toml").read_text() == STUDY and describe(".")["passed"]


def test_a_report_is_whole_wherever_its_replacement_stops(monkeypatch):
    """Each rename in turn fails, as that of an open table does on Windows, or is the last."""
    before, rename = contents("a"), os.replace
    for step in itertools.count():
        calls = itertools.count()

        def failing(source, target, step=step, calls=calls):
            if next(calls) == step:
                shutil.copytree("a", f"killed-{step}")
                raise PermissionError(13, "The file is in use")
            rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                replace_results(Path("a"), dict.fromkeys(RESULTS, b"new"))
                break
            except InputError as error:
                assert "The file is in use" in str(error)
        killed = Path(f"killed-{step}")
        if (killed / "report.json").exists():
            assert all((killed / name).read_bytes() == before[name] for name in RESULTS)
        assert cosim.open_report(killed).passed
        assert contents("a") == contents(killed) == before
    assert step > 2 * len(RESULTS)
    assert contents("a") == before | dict.fromkeys(RESULTS, b"new")


def test_results_that_the_first_release_had_set_aside_come_back():
    before = contents("a")
    for name in RESULTS:
        Path("a", name).rename(f"a/.{name}.earlier")
    Path("a/scenarios.csv").write_text("scenario,of the campaign that was killed")
    assert describe("a")["passed"] and contents("a") == before


def test_the_next_command_removes_what_a_killed_one_left(tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp" / "neuralpi-of-the-user").mkdir(parents=True)
    monkeypatch.setenv("TMPDIR", str(temporary.parent))
    monkeypatch.setattr(tempfile, "tempdir", None)
    script = "import os; from neuralpi.common import files, leftovers\n"
    script += "with leftovers.temporary_folder(), files.replacing('x'): os._exit(0)"
    with temporary_folder() as in_use, replacing("y") as partial:
        subprocess.run([sys.executable, "-c", script], check=True)
        assert len(list(temporary.parent.iterdir())) == 3 and list(Path().glob(".x.*"))
        with temporary_folder():
            write_whole("z", "")
        assert set(temporary.parent.iterdir()) == {temporary, in_use}
        assert list(Path().glob(".*.partial")) == [partial]
