"""`neuralpi run` for a plant that is known only as an FMU."""

import json
import shutil

import pytest

import cosim
import neuralpi
import neuralpi_cli
from neuralpi.runs.fitted import read_fit
from tests.identification.black_boxes import study_of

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
