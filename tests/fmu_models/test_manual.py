"""The examples of docs/modelica.md."""

import math
import os
import subprocess
import sys
from pathlib import Path

import fmpy
import pytest

from fmu_models._modelica.builtin_functions import FUNCTIONS, REFUSED
from tests.docs.blocks import ROOT, code_blocks

PAGE = "docs/modelica.md"


def test_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in zip(("drive.mo", "island.mo"), code_blocks(PAGE, "modelica"), strict=True):
        Path(name).write_text(text)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for commands in code_blocks(PAGE, "sh"):
        subprocess.run(["sh", "-ec", commands], check=True, env=os.environ | {"PATH": path})
    for script in code_blocks(PAGE, "python"):
        exec(script, {})
    assert float(capsys.readouterr().out) == pytest.approx(10 * (1 - math.exp(-0.5)), abs=1e-7)
    island = fmpy.simulate_fmu("island.fmu", stop_time=200.0, start_values={"d[1]": 0.3})
    assert island["y[3]"][-1] == pytest.approx(50 - 0.3 / 0.9, abs=1e-6)
    assert len(fmpy.read_model_description("plant.fmu").outputs) == 55


def test_every_built_in_function_is_listed():
    text = (ROOT / PAGE).read_text()
    assert [
        name for name in (*FUNCTIONS, *REFUSED) if "." not in name and f"`{name}`" not in text
    ] == []
