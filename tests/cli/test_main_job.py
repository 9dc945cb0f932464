"""From a study to a verdict, by the command."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import helper

from neuralpi import load_study
from neuralpi_cli import main

SMALL = [
    f"--set={setting}"
    for setting in (
        "training.episodes=60",
        "training.batch=64",
        "validation.scenarios=8",
    )
]
RUN_FILES = {
    *("study.toml", "checkpoint.safetensors", "controller.onnx", "controller.fmu", "plant.fmu"),
    *("report.json", "report.html", "scenarios.csv", "trace.csv"),
}


@pytest.fixture(scope="module")
def grid_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("main job") / "Süd"
    assert main(["run", "ne39", "--out", str(folder), "--quiet", *SMALL]) == 0
    return folder


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_run_folder_holds_the_promised_files(grid_run):
    assert {file.name for file in grid_run.iterdir()} - {".lock"} == RUN_FILES
    report = json.loads((grid_run / "report.json").read_text())
    assert (report["format"], report["passed"]) == (1, True)
    assert all({"name", "passed", "value", "limit"} <= set(check) for check in report["checks"])
    assert len(pd.read_csv(grid_run / "scenarios.csv")) == 8
    trace = pd.read_csv(grid_run / "trace.csv")
    assert list(trace)[:2] + list(trace)[11:12] == ["time", "y[1]", "u[1]"]
    assert np.array_equal(trace["time"], np.arange(3001) / 100)


def test_a_controller_with_its_sign_flipped_fails_with_the_checks_named(grid_run, neuralpi):
    model = onnx.load(grid_run / "controller.onnx")
    for node in model.graph.node:
        for names in (node.input, node.output):
            names[:] = ["right_u" if name == "u" else name for name in names]
    model.graph.node.append(helper.make_node("Neg", ["right_u"], ["u"]))
    onnx.save(model, "flipped.onnx")
    before = contents(grid_run)
    outcome = neuralpi("validate", grid_run, "--controller", "flipped.onnx", "--out", "flipped")
    assert outcome.status == 1
    [verdict] = [line for line in outcome.out.splitlines() if line.startswith("FAILED: ")]
    assert "final_error" in verdict
    assert "nadir" in verdict
    assert json.loads(Path("flipped/report.json").read_text())["passed"] is False
    assert contents(grid_run) == before


@pytest.mark.parametrize("command", ["run", "train"])
@pytest.mark.parametrize(
    ("arguments", "named", "remedy"),
    [
        (["absent.toml"], "absent.toml", "Give a TOML file"),
        (["ne39", "--set", "training.episode=5"], "training.episode", "Did you mean 'episodes'"),
        (["ne39", "--set", "plant.damping=[1, 2]"], "plant.damping", "one for each node"),
        (["ne39", "--set", "plant.inertia=-1"], "plant.inertia", "above zero"),
        (
            ["ne39", "--set", f"controller.communication={[[i, i + 1] for i in range(2, 10)]}"],
            "controller.communication",
            "Add an edge",
        ),
        (["platoon", "--set", "controller.edge_limit=1"], "controller.edge_limit", "Raise it"),
        (["ne39", "--set", "seed"], "--set seed", "KEY=VALUE"),
        (["ne39", "--set", "seed=5", *SMALL], "another seed", "Choose another --out"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(
    grid_run, neuralpi, command, arguments, named, remedy
):
    before = contents(grid_run)
    outcome = neuralpi(command, *arguments, "--out", grid_run)
    assert (outcome.status, outcome.out) == (2, "")
    [line] = outcome.err.splitlines()
    assert named in line
    assert remedy in line
    assert contents(grid_run) == before


def test_a_folder_that_cannot_be_made_is_refused_before_training(neuralpi):
    Path("file").write_text("mine")
    outcome = neuralpi("run", "ne39", "--out", "file/run")
    assert outcome.status == 2
    assert "file/run" in outcome.err
    assert "Tuning" not in outcome.err


def test_a_disk_that_fills_at_the_end_leaves_the_earlier_report(grid_run, neuralpi):
    resource = pytest.importorskip("resource")
    shutil.copytree(grid_run, "run")
    before, limits = contents(Path("run")), resource.getrlimit(resource.RLIMIT_FSIZE)
    room = len(before[Path("run/trace.csv")]) + 200_000
    assert room < len(before[Path("run/report.html")])
    script = f"import resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, {room, limits[1]})\n"
    script += "import neuralpi_cli; sys.exit(neuralpi_cli.main())"
    command = [sys.executable, "-c", script, "validate", "run", "--set=validation.scenarios=2"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 2
    assert "Cannot write run/report.html" in finished.stderr
    assert before.items() <= contents(Path("run")).items()


def test_a_refused_run_leaves_no_folder(neuralpi):
    assert neuralpi("run", "ne39", "--out", "new", "--set", "training.batch=1000000000").status == 2
    assert not Path("new").exists()


def test_a_moved_run_is_inspected_and_exported(grid_run, neuralpi):
    shutil.copytree(grid_run, "moved")
    assert neuralpi("export", "moved", "--out", "again.onnx").status == 0
    assert Path("again.onnx").read_bytes() == (grid_run / "controller.onnx").read_bytes()
    files = ["moved", "again.onnx", "moved/controller.fmu"]
    described = [json.loads(neuralpi("inspect", file, "--json").out) for file in files]
    assert len({one["controller"]["weights_sha256"] for one in described}) == 1
    assert described[1]["inputs"][0] == {"name": "y", "type": "double", "shape": ["B", 10]}
    assert "u[10]" in neuralpi("inspect", "moved/plant.fmu").out
    assert neuralpi("inspect", "moved/trace.csv").status == 2


@pytest.mark.parametrize("name", ["ne39", "platoon"])
def test_init_writes_the_built_in_study_and_never_overwrites(neuralpi, name):
    assert neuralpi("init", name).status == 0
    assert load_study(f"{name}.toml") == load_study(name)
    Path(f"{name}.toml").write_text("edited")
    assert neuralpi("init", name).status == 2
    assert Path(f"{name}.toml").read_text() == "edited"
