"""`neuralpi run` for a plant that is known only as an FMU."""

import json
import shutil

import pytest

import cosim
import neuralpi
import neuralpi_cli
from cosim._identification.record import poor_fit
from neuralpi.runs.fitted import read_fit
from tests.identification.black_boxes import setpoint_step, study_of

QUICK = {
    "controller.kind": "linear",
    "training.episodes": 60,
    "training.batch": 32,
    "validation.scenarios": 8,
}


def record_of(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lag")
    study = study_of("lag", folder, QUICK)
    return study, folder / "run", neuralpi_cli.run(study, folder / "run", workers=1)


def test_a_controller_is_trained_from_the_fmu_alone(lag):
    _, folder, report = lag
    assert report.passed
    fit = record_of(folder)["model"]
    assert (fit["order"], fit["open_loop"], fit["poor"]) == (1, "stable", False)
    assert fit["action_at_rest"] == pytest.approx([0.5], rel=1e-4)
    [comparison] = fit["comparisons"]
    assert comparison["cost_on_model"] == pytest.approx(comparison["cost_on_fmu"], rel=1e-3)
    assert "rest on that model" in report.path.read_text()
    assert not (folder / ".experiments").exists()


def test_a_finished_run_is_not_fitted_again(lag, tmp_path):
    study, folder, _ = lag
    copy, stages = shutil.copytree(folder, tmp_path / "run"), set()
    neuralpi_cli.run(study, copy, workers=1, progress=lambda stage, *_, **__: stages.add(stage))
    assert not stages & {"Probing the plant", "Training"}
    assert record_of(copy)["model"] == record_of(folder)["model"]


def test_a_run_is_not_continued_for_another_plant(lag, tmp_path):
    study, folder, _ = lag
    copy = shutil.copytree(folder, tmp_path / "run")
    with pytest.raises(neuralpi.InputError, match="trained for another FMU"):
        neuralpi_cli.run(study, copy, overrides={"plant.parameters": {"gain": 5.0}})


def test_a_copy_of_the_run_has_the_model(lag, tmp_path):
    cosim.validate(lag[1], tmp_path / "copy", workers=1)
    assert record_of(tmp_path / "copy")["model"] == record_of(lag[1])["model"]


def test_a_damaged_model_is_named(lag, tmp_path):
    whole = (lag[1] / "model.safetensors").read_bytes()
    (tmp_path / "model.safetensors").write_bytes(whole[:-40])
    with pytest.raises(neuralpi.InputError, match=r"model\.safetensors is damaged"):
        read_fit(tmp_path)


@pytest.mark.slow
def test_a_refit_comes_closer_and_can_be_interrupted(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim._identification.procedure._AGREES", 1e-4)
    monkeypatch.setattr("cosim._identification.procedure.MOST_REFITS", 1)
    study, stages = study_of("tanks", tmp_path, QUICK | {"plant.disturbances": []}), []

    def progress(stage, *_, **__):
        stages.append(stage)
        if stage == "Training" and stages.count("Comparing the closed loops") and not stopped:
            stopped.append(True)
            raise KeyboardInterrupt

    stopped = []
    with pytest.raises(KeyboardInterrupt):
        neuralpi_cli.run(study, tmp_path / "run", workers=1, progress=progress)
    assert read_fit(tmp_path / "run").refits == 1
    stages.clear()
    assert neuralpi_cli.run(study, tmp_path / "run", workers=1, progress=progress).passed
    assert stages.index("Training") > stages.index("Comparing the closed loops")
    first, second = record_of(tmp_path / "run")["model"]["comparisons"]
    assert second["error"] < 0.5 * first["error"]


@pytest.mark.slow
def test_overshoot_and_settling_time_are_met_from_the_fmu_alone(tmp_path):
    study = study_of("tanks", tmp_path, setpoint_step("tanks") | {"validation.scenarios": 20})
    report = neuralpi_cli.run(study, tmp_path / "run", workers=1)
    assert report.passed and 0 <= report.checks.loc["no_overshoot", "value"] <= 0.02
    assert report.guarantees.loc["Gain margin", "status"] == "holds"


@pytest.mark.long
@pytest.mark.parametrize("name", ["shaft", "tanks", "buses", "drum", "reactor"])
def test_the_default_training_passes(tmp_path, name):
    assert neuralpi_cli.run(study_of(name, tmp_path), tmp_path / "run").passed


def test_a_poor_fit_is_said_plainly():
    close = {"error": 0.02, "unforeseen": 0, "scenarios": 6}
    assert not poor_fit({"comparisons": [close | {"error": 0.5}, close]})
    assert "differs from the FMU's by 35%" in poor_fit({"comparisons": [close | {"error": 0.35}]})
    assert "2 of 6 scenarios" in poor_fit({"comparisons": [close | {"unforeseen": 2}]})
