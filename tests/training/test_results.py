"""The product's claims, for the default seed. benchmarks/seeds.py measures them for more."""

import pytest

import cosim
import export
import neuralpi
from benchmarks.seeds import linear_costs, native_cost
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT


@pytest.mark.parametrize(
    ("name", "required", "gain_over_the_pi"),
    [
        pytest.param("ne39", 0.70, 0.13, marks=pytest.mark.slow),
        pytest.param("platoon", 206.0, 0.12, marks=pytest.mark.slow),
        pytest.param("ne39-field", 0.80, 0.30, marks=pytest.mark.slow),
        pytest.param("platoon-field", 410.0, 0.15, marks=pytest.mark.long),
    ],
)
def test_the_default_run_passes_and_beats_the_linear_pi(name, required, gain_over_the_pi, tmp_path):
    study = neuralpi.load_study(name, {"validation.max_transient_cost": required})
    run = neuralpi.train(study, tmp_path / "run")
    export.export_controller(run)
    report = cosim.validate(run)
    assert {"transient_cost", "final_error", "cost_excess"} <= set(report.checks.index)
    assert {"delay_chatter", "action_noise"} & set(report.checks.index)
    assert report.passed, report.checks
    neural = native_cost(study, read_checkpoint(run.path / CHECKPOINT).law)
    pi, pid = linear_costs(run)
    assert neural < min((1 - gain_over_the_pi) * pi, pid or pi)
