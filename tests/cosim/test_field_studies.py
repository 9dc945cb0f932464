"""Controllers that are trained for the field, on plants that training did not see."""

import pytest

import cosim
from neuralpi import import_case, load_study
from neuralpi_cli import run
from tests.cosim.simulators.driving import extra
from tests.docs.blocks import ROOT

pytestmark = pytest.mark.long
GRIDS = ROOT.parent / "shared" / "grids"


def test_the_grid_passes_and_bears_the_loss_of_a_line(tmp_path):
    report = run("ne39-field", tmp_path / "run")
    assert report.passed, report.checks
    outage = {"validation.stress.line_outages": 1}
    report = cosim.validate(tmp_path / "run", tmp_path / "outage", overrides=outage)
    assert report.checks["passed"].drop("nadir").all(), report.checks
    # The line that carries the most swings its machine furthest, at times past the limit.
    heaviest = report.scenarios["event"].str.endswith("line 2-10")
    assert heaviest.any() and report.scenarios["passed"][~heaviest].all()
    assert report.checks.loc["nadir", "value"] < 0.25


def test_the_platoon_passes(tmp_path):
    report = run("platoon-field", tmp_path)
    assert report.passed, report.checks


@pytest.mark.skipif(not GRIDS.is_dir(), reason="the public cases are not here")
def test_an_imported_grid_passes_in_andes_under_delay_and_noise(tmp_path):
    extra("andes")
    files = {"case": GRIDS / "kundur.raw", "dyr": GRIDS / "kundur.dyr"}
    study = import_case(files["case"], tmp_path / "kundur.toml", dyr=files["dyr"]).study
    keys = {
        "controller.sample_time": 0.01,
        "cost.steps": 400,
        "controller.derivative": True,
        "conditions": {"delay": 5, "noise": 1e-3},
        "training.delay": 0,
        "training.episodes": None,
        "training.settling_error": None,
        "validation.plant": {"kind": "andes"} | files,
        "validation.scenarios": 2,
        # The thresholds of ne39-field. Under noise, no action comes to rest.
        "validation.max_final_error": 3e-3,
        "validation.max_action_noise": 0.03,
        "validation.max_delay_chatter": None,
    }
    report = run(load_study(study, keys), tmp_path / "run")
    assert report.passed, report.checks
