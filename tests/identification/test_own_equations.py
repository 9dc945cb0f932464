"""A Modelica plant that our compiler covers is trained on its own equations."""

import json
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import neuralpi_cli
from cosim._identification import integration
from cosim._identification.own_equations import OwnEquations
from cosim._identification.under_test import PlantUnderTest
from neuralpi import InputError, load_study
from neuralpi.runs.fitted import read_fit
from neuralpi.runs.folder import trained_law
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plants.equations import Method
from neuralpi.systems.untrained import untrained_law
from neuralpi_cli._pipeline import train
from tests.cosim.studies import Bench

TANKS = """
model Tanks
  parameter Real area[2] = {2, 3}, valve = 0.5, link = 0.4, first[2] = {1, 1}, lag = 0.2, idle = 7;
  parameter Real seepage(fixed = false);
  input Real pump[2], draw[2], rain;
  output Real h[2](start = first, each fixed = true), cm[2] = 100 * h + 0.5 * pump;
  Real q[2];
initial equation
  seepage = 0.1 * valve;
equation
  lag * der(q) = pump - q;
  area .* der(h) = q - draw - valve * sqrt(h) + link * {h[2] - h[1], h[1] - h[2]}
    .+ (rain - seepage + 0.01 * sin(time));
end Tanks;
"""


def tanks_study(folder, overrides=None, **plant):
    (file := folder / "Tanks.mo").write_text(TANKS)
    plant = {"outputs": "h", "inputs": "pump", "loads": "draw"} | plant
    tables = {
        "plant": {"kind": "modelica", "file": str(file), "model": "Tanks"} | plant,
        "controller": {"sample_time": 0.25, "setpoint": 1.2, "kind": "linear"},
        "cost": {"steps": 60, "weight": 0.01},
        "scenarios": {"load_step": 0.2, "load_time": 5.0},
        "training": {"episodes": 6, "batch": 8},
        "validation": {"duration": 60.0, "scenarios": 4, "max_final_error": 0.05},
    }
    return load_study({"format": 1} | tables, overrides)


def test_each_scenario_of_training_is_that_of_validation(tmp_path):
    step = {"kind": "step", "time": 8.0, "size": {"uniform": [0.05, 0.1]}}
    study = tanks_study(
        tmp_path,
        {
            "controller.kp": 2.0,
            "controller.ki": 0.5,
            "scenarios.initial_output": [0.8, 1.4],
            "scenarios.warm_up": 1.0,
            "validation.duration": 20.0,
            "events": [{"kind": "parameter", "variable": "valve", "time": 12.0, "factor": 1.3}],
            "cases": [{"name": "a"}, {"name": "b", "parameters": {"area": [2.0, 4.0]}}],
        },
        outputs=[{"name": "cm", "scale": 0.01, "offset": -0.1}],
        inputs=[{"name": "pump", "scale": 1.5, "offset": 0.4}],
        loads=[{"name": "draw", "scale": 0.5, "offset": 0.05}],
        initial_outputs=[{"name": "first", "offset": 0.1}],
        parameters={"link": {"uniform": [0.2, 0.6]}, "lag": 0.3, "valve": 0.6, "q": 0.2},
        disturbances=[step | {"variable": "rain"}, step | {"variable": "pump[1]"}],
        start_time=2.0,
    )
    plant = OwnEquations(PlantUnderTest(study), study.plant).plant(Method(8))
    assert {"link", "valve", "area[2]", "y_start"} < plant.inputs.keys()
    assert plant.inputs.keys().isdisjoint({"lag", "idle", "q[1]"})

    scenarios = ScenarioModel(study, plant)
    with closing(Bench(tmp_path, study)) as master:
        loop = ClosedLoop(plant, untrained_law(study, 2), scenarios.events)
        for number in (1, 2):
            ours = [x["y"][0] for _, x in loop.simulate(scenarios.of_validation([number]), 80)]
            assert_allclose(ours, master.run(number).trace.y[1:], atol=1e-6)


@pytest.mark.slow
def test_a_stiff_nonlinear_model_from_the_file_to_the_report(tmp_path):
    study = tanks_study(tmp_path, parameters={"lag": 1e-3, "link": {"uniform": [0.2, 0.6]}})
    report = neuralpi_cli.run(study, tmp_path / "run", workers=1)
    assert report.passed
    model = json.loads((tmp_path / "run" / "report.json").read_text())["model"]
    assert (model["source"], model["order"]) == ("equations", 5)
    assert model["method"].startswith("an exponential method")
    [compared] = model["comparisons"]
    assert compared["cost_on_model"] == pytest.approx(compared["cost_on_fmu"], rel=0.01)
    assert "own equations" in report.path.read_text()

    gains = trained_law(train(study, tmp_path / "run")).p.slopes
    assert np.all(gains > 0)
    (tmp_path / "Tanks.mo").write_text(TANKS.replace("0.1 * valve", "0.2 * valve"))
    with pytest.raises(InputError, match="another"):
        train(study, tmp_path / "run")


@pytest.mark.slow
def test_equations_that_cannot_be_stepped_are_fitted(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(integration, "_TOLERANCES", (0.0,))
    monkeypatch.setattr(integration, "_SUBSTEPS", (1,))
    run = train(tanks_study(tmp_path), tmp_path / "run", workers=1)
    assert "A model is fitted to its FMU instead" in caplog.text
    assert read_fit(run.path).plant is not None


def test_a_reversed_sign_is_named_before_training(tmp_path):
    study = tanks_study(tmp_path, inputs=[{"name": "pump", "scale": -1.0, "offset": 0.6}])
    with pytest.raises(InputError, match=r"the sign of 'pump\[1\]' is reversed"):
        train(study, tmp_path / "run", workers=1)
