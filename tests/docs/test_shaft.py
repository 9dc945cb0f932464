"""The manual's example, from the Modelica file to the report and back."""

import json
import shlex
import shutil

import numpy as np
import pytest

from neuralpi import load_study
from neuralpi_cli import main
from tests.docs.blocks import ROOT, code_blocks
from tests.fmu_models.openmodelica import simulate

PAGE, EXAMPLE = "docs/shaft.md", ROOT / "examples" / "shaft"


def test_the_page_quotes_the_example():
    assert code_blocks(PAGE, "modelica")[0] in (EXAMPLE / "Shaft.mo").read_text()
    assert code_blocks(PAGE, "toml")[0] in (EXAMPLE / "shaft.toml").read_text()


@pytest.mark.slow
def test_the_shaft_meets_its_requirements_here_and_in_openmodelica(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(EXAMPLE, tmp_path / "shaft"))
    for command in "".join(code_blocks(PAGE, "sh")).splitlines():
        assert main(shlex.split(command)[1:]) == 0, command
    report = json.loads((folder / "runs/shaft/report.json").read_text("utf-8"))
    passed = {check["name"] for check in report["checks"] if check["passed"]}
    assert passed >= {"overshoot", "settling", "coupling_torque", "cost_excess"}
    assert report["model"]["source"] == "equations"
    assert report["model"]["comparisons"][0]["error"] < 1e-5
    draft = load_study(folder / "draft.toml")
    assert (len(draft.plant.outputs), draft.controller.setpoint) == (4, 100)

    (folder / "Loop.mo").write_text(code_blocks(PAGE, "modelica")[1])
    found = simulate(folder, sorted(folder.glob("*.mo")), "Loop", 2.0, 400)
    speeds = np.array([found[f"shaft.w[{k}]"] for k in (1, 2, 3, 4)])
    assert speeds.max() < 105.1
    assert np.abs(speeds[:, found["time"] >= 0.9] - 105).max() < 0.1
