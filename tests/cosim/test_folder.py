"""What a validation writes, what it leaves alone, and that its scenarios replay."""

import json
import shlex
import subprocess
import sys
from xml.etree import ElementTree

import onnx
import pandas as pd
import pytest

import cosim
import neuralpi
from cosim._validation.readiness import check_can_validate
from fmu_models import build_plant
from neuralpi import InputError
from neuralpi.common.files import file_sha256
from tests.cosim.studies import GRID, drive_study

OWN = ("study.toml", "checkpoint.safetensors", "controller.onnx", "plant.fmu")
RESULTS = ("report.json", "report.html", "scenarios.csv", "trace.csv")
QUICK = {"validation.duration": 1.0, "validation.max_delay_chatter": None}


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_out_makes_a_complete_run_and_leaves_the_first_alone(validated_grid, tmp_path):
    before = contents(validated_grid)
    keys = QUICK | {"validation.model": "detailed"}
    report = cosim.validate(validated_grid, tmp_path / "other", overrides=keys, workers=1)
    assert contents(validated_grid) == before
    other = contents(report.path.parent)
    assert other.keys() == {*OWN, *RESULTS, ".lock"}
    assert other["controller.onnx"] == before["controller.onnx"]
    assert other["plant.fmu"] != before["plant.fmu"]
    assert neuralpi.open_run(tmp_path / "other").study.validation.model == "detailed"


def test_the_replay_command_repeats_the_worst_scenario_with_all_that_was_given(grid_copy, tmp_path):
    before = contents(grid_copy)
    study = neuralpi.load_study("ne39", {"plant.damping": 0.5})
    plant = build_plant(study, tmp_path / "it's mine.fmu")
    keys = QUICK | {"seed": 7, "validation.stress": {"noise": 1e-3}, "scenarios.load_step": 0.5}
    junit = tmp_path / "ci" / "junit.xml"
    report = cosim.validate(grid_copy, plant=plant, overrides=keys, junit=junit, workers=1)
    after = contents(grid_copy)
    assert all(after[name] == before[name] for name in OWN)
    assert file_sha256(plant) in after["report.json"].decode()
    plant.unlink()

    worst = report.scenarios["transient_cost"].idxmax()
    number = report.scenarios.reset_index().loc[worst, "scenario"]
    failure = ElementTree.parse(junit).find(f".//testcase[@name='scenario {number}']/failure")
    command = shlex.split(failure.text)
    done = subprocess.run([sys.executable, "-m", "neuralpi_cli", *command[1:]], capture_output=True)
    assert done.returncode == 1, done.stderr
    assert contents(grid_copy) == after | {f"trace-{number}.csv": after["trace.csv"]}


def test_junit_has_a_case_for_each_check_and_keeps_names_as_text(drive_fmu, tmp_path):
    study = drive_study(drive_fmu, max_deviation=0.5) | {"name": 'a<b>&"\x01'}
    report = cosim.validate(study, tmp_path / "run", junit=tmp_path / "junit.xml")
    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert suite.get("name") == 'a<b>&"\ufffd'
    cases = {case.get("name"): case.find("failure") for case in suite}
    assert list(cases) == [*report.checks.index, "scenario 1"]
    assert cases["deviation"].get("message") == "1; it must be at most 0.5"
    assert (suite.get("tests"), suite.get("failures")) == (str(len(cases)), "2")


def test_a_moved_run_replays_without_its_inputs_or_a_compiler(grid_copy, tmp_path, monkeypatch):
    moved = grid_copy.rename(tmp_path / "déplacé ici")
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CC", "no-such-compiler")
    scenarios = pd.read_csv(moved / "scenarios.csv", float_precision="round_trip")
    replay = cosim.replay(moved, 4)
    assert replay.passed and replay.path is None
    values = {check.name: check.value for check in replay.checks}
    assert values["transient_cost"] == scenarios["transient_cost"][3]


@pytest.mark.slow
def test_a_trained_run_is_exported_for_validation(tmp_path):
    keys = {"training.episodes": 2, "training.batch": 8, "training.settling_batch": 0}
    study = neuralpi.load_study("ne39", keys | QUICK | {"validation.scenarios": 2})
    neuralpi.train(study, tmp_path)
    report = cosim.validate(study, tmp_path, workers=1)
    assert report.checks.loc["completed", "passed"]
    assert all(note.startswith("With no control") for note in report.notes)
    assert (tmp_path / "controller.onnx").is_file()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"overrides": {"controller.kp": 3}}, "controller.kp: the controller of .* another value"),
        ({"overrides": {"plant.damping": 0.1}}, "plant.damping"),
        ({"overrides": {"validation.duratoin": 3}}, "duration"),
        ({"plant": "nowhere.fmu"}, "--plant: there is no file"),
        ({"plant": __file__}, "test_folder.py"),
        ({"controller": __file__}, "no ONNX file"),
        ({"workers": 0}, "--workers"),
        ({"junit": "."}, "--junit"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(grid_copy, tmp_path, arguments, words):
    before = contents(grid_copy)
    with pytest.raises(InputError, match=words):
        cosim.validate(grid_copy, tmp_path / "other", **arguments)
    assert contents(grid_copy) == before
    assert not (tmp_path / "other").exists()
    with pytest.raises(InputError, match=words):
        cosim.validate(grid_copy, **arguments)
    after = contents(grid_copy)
    assert {name.removeprefix("superseded/"): after[name] for name in after} == before


def test_a_study_that_needs_training_names_the_remedy(tmp_path):
    with pytest.raises(InputError, match="neuralpi run"):
        cosim.validate("ne39", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_another_runs_weights_are_not_overwritten(validated_grid, grid_copy):
    (grid_copy / "checkpoint.safetensors").write_bytes(b"other weights")
    with pytest.raises(InputError, match="holds another checkpoint"):
        cosim.validate(validated_grid, grid_copy)
    with pytest.raises(InputError, match="earlier run"):
        cosim.validate("ne39", grid_copy, overrides=GRID | {"controller.kp": 1})


def test_a_plant_of_another_size_is_refused(grid_copy, drive_fmu):
    table = drive_study(drive_fmu)["plant"] | {"loads": []}
    with pytest.raises(InputError, match="10"):
        cosim.validate(grid_copy, overrides={"validation.plant": table})
    assert json.loads((grid_copy / "superseded" / "report.json").read_text())["passed"]


def test_what_would_stop_a_validation_is_found_before_training():
    with pytest.raises(InputError, match="lost_links"):
        check_can_validate(neuralpi.load_study("ne39", {"validation.stress.lost_links": 99}))


@pytest.mark.parametrize("number", [0, -1, 1.5, True, "3"])
def test_only_a_scenarios_number_replays(validated_grid, number):
    with pytest.raises(InputError, match="count from 1"):
        cosim.replay(validated_grid, number)


def test_gains_that_were_edited_in_the_run_are_not_validated_as_the_old_ones(grid_copy):
    study = grid_copy / "study.toml"
    study.write_text(study.read_text().replace("kp = 20.0", "kp = 2.0"))
    with pytest.raises(InputError, match="was edited"):
        cosim.validate(grid_copy)


def test_the_runs_onnx_file_is_validated_as_it_is(grid_copy):
    model = onnx.load(grid_copy / "controller.onnx")
    del model.metadata_props[:]
    for node in model.graph.node:
        node.output[:] = ["right" if name == "u" else name for name in node.output]
        node.input[:] = ["right" if name == "u" else name for name in node.input]
    model.graph.node.append(onnx.helper.make_node("Neg", ["right"], ["u"]))
    onnx.save(model, grid_copy / "controller.onnx")
    report = cosim.validate(grid_copy, overrides=QUICK, workers=1)
    assert not report.checks.loc["nadir", "passed"] and report.plant_fault is None
    assert any("was not exported from" in note for note in report.notes)
