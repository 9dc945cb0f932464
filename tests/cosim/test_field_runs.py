"""Whole runs under conditions: the manual's example, a comparison, and a requirement too hard."""

import json
import shlex

import pytest

import cosim
from neuralpi import open_run
from neuralpi_cli import compare
from neuralpi_cli._main import main
from tests.docs.blocks import code_blocks

pytestmark = pytest.mark.slow
QUICK = {"training.episodes": 4, "training.batch": 4, "validation.scenarios": 3}
QUICK |= {"validation.duration": 4.0, "controller.units": 2}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (file := tmp_path / "field.toml").write_text(*code_blocks("docs/field.md", "toml"))
    return file


def test_the_manuals_example_passes(study):
    for line in "".join(code_blocks("docs/field.md", "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    checks = json.loads((study.parent / "runs/outage/report.json").read_text("utf-8"))["checks"]
    assert {"limits", "rate_limit", "action_noise"} <= {check["name"] for check in checks}
    assert not open_run("runs/outage").study.conditions.line_outages  # it was not trained for


def test_a_requirement_that_training_cannot_meet_is_told(study):
    hopeless = '[[requirements]]\nname = "still"\nsignal = "e"\nmetric = "peak"\nmax = 1e-6\n'
    study.write_text(study.read_text() + hopeless)
    settings = [word for key, value in QUICK.items() for word in ("--set", f"{key}={value}")]
    assert main(["train", str(study), "--out", "run", *settings]) == 1
    report = cosim.validate("run", workers=1)
    assert any("could not meet still" in note for note in report.notes)
    assert "loosen another" in report.checks.loc["still", "advice"]
    looser = {"requirements.still.max": 1.0}
    assert cosim.validate("run", overrides=looser, workers=1).checks.loc["still", "passed"]


@pytest.mark.long
def test_a_comparison_shows_what_the_derivative_and_the_networks_each_add(study):
    comparison = compare(study, "all", overrides=QUICK | {"training.settling_batch": 0})
    table = comparison.table
    studies = {name: open_run(f"all/{name}").study for name in table.index}
    assert {name: one.controller.derivative for name, one in studies.items()} == {
        "NeuralPI-Comm": True,
        "NeuralPI-WoComm": True,
        "LinearPI-Comm": False,
        "LinearPID-Comm": True,
        "DenseNN-Comm": True,
    }
    assert {(one.conditions.noise, one.conditions.delay) for one in studies.values()} == {
        (1e-3, (1, 3))
    }
    costs = table["transient_cost"]
    for column, reference in (("change", "LinearPI-Comm"), ("pid_change", "LinearPID-Comm")):
        assert list(table[f"transient_{column}"]) == pytest.approx(
            list(costs / costs[reference] - 1)
        )
    assert "Against the PID" in comparison.path.read_text("utf-8")
