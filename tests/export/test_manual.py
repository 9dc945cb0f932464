"""docs/deploy.md, run as it stands."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np

from export.metadata import read_metadata
from neuralpi import load_study
from tests.docs.blocks import ROOT, code_blocks
from tests.export.drivers import run
from tests.export.laws import GAINS, run_of

PAGE = "docs/deploy.md"


def test_commands_and_programs_run_and_agree(tmp_path, monkeypatch):
    quick = {"validation.scenarios": 2, "controller.ki": 40, "controller.kp": 20}
    quick |= {"validation.max_cost_excess": 10}
    run_of(load_study("ne39", GAINS | quick), tmp_path / "runs/ne39")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "main.c").write_text(*code_blocks(PAGE, "c"))
    exporting, compiling, validating = (
        run(shutil.which("sh"), "-ec", block, cwd=tmp_path) for block in code_blocks(PAGE, "sh")
    )
    assert read_metadata(tmp_path / "runs/ne39/controller.onnx")["weights_sha256"] in exporting
    assert "final_error" in validating

    in_c = np.array(compiling.split(), dtype=float)
    assert in_c.shape == (10,) and (in_c > 20 * 0.02).all()
    for block in code_blocks(PAGE, "python"):
        printed = run(sys.executable, "-c", block, cwd=tmp_path)
        np.testing.assert_allclose(np.array(printed.split(), dtype=float), in_c, rtol=0, atol=1e-10)


def test_every_metadata_key_is_described(exported):
    page = (ROOT / PAGE).read_text(encoding="utf-8")
    keys = read_metadata(exported("grid", per_node=True) / "node_1.onnx")
    assert keys and [key for key in keys if f"`{key}`" not in page] == []
