"""The product's claim, for the default seed. benchmarks/seeds.py measures it for five."""

import pytest

import cosim
import export
import neuralpi


@pytest.mark.slow
@pytest.mark.parametrize(("name", "required"), [("ne39", 0.70), ("platoon", 206.0)])
def test_the_default_run_meets_its_cost_and_every_side_condition(name, required, tmp_path):
    study = neuralpi.load_study(name, {"validation.max_transient_cost": required})
    run = neuralpi.train(study, tmp_path)
    export.export_controller(run)
    report = cosim.validate(run)
    assert {"transient_cost", "final_error", "cost_excess", "delay_chatter"} <= set(
        report.checks.index
    )
    assert report.passed, report.checks
