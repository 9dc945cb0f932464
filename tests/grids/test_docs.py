import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from neuralpi import import_case, load_study
from tests.docs.blocks import ROOT, code_blocks
from tests.grids.cases import written

PAGE = "docs/grids.md"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/grid", tmp_path / "examples/grid")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_script_prints_what_its_comment_says(folder, capsys):
    [script] = code_blocks(PAGE, "python")
    exec(script, {})
    assert capsys.readouterr().out == script.rpartition("# ")[2]


def test_the_machine_table(folder):
    [table] = code_blocks(PAGE, "csv")
    found = import_case("examples/grid/coast.raw", "a.toml", dyr=written(folder, table, "a.csv"))
    assert load_study(found.study).plant.inertia[:2] == pytest.approx([1.2, 1.1])


@pytest.mark.slow
def test_two_commands_lead_to_a_passing_run(folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-ec", "".join(code_blocks(PAGE, "sh"))]
    subprocess.run(command, env=os.environ | {"PATH": path}, check=True)
    [report] = folder.glob("runs/*/report.json")
    assert json.loads(report.read_text("utf-8"))["passed"]
