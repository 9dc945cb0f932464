"""Each native model is tied to its Modelica by `model_error`, also where it takes sub-steps."""

import pytest

import cosim
from neuralpi import load_study
from neuralpi.systems.plants import validated_model

FEW = {"validation.scenarios": 2, "validation.duration": 12, "validation.max_delay_chatter": None}
LINEAR = FEW | {"controller.kind": "linear", "validation.model": "detailed"}
SLOW = {"controller.sample_time": 1.0, "cost.steps": 5, "controller.kp": 0.2, "controller.ki": 0.05}
GAINS = {"controller.kp": 2, "controller.ki": 1}
GAPS = {"controller.edge_feedback": "tanh", "controller.design": 1}
CASES = {
    "grid": ("ne39", GAINS),
    "grid, once a second": ("ne39", SLOW),
    "platoon": ("platoon", GAINS | GAPS),
    "platoon, once a second": ("platoon", SLOW | {"controller.edge_feedback": "none"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_detailed_plant_is_its_detailed_model(case, tmp_path):
    name, keys = CASES[case]
    study = load_study(name, LINEAR | keys)
    assert (validated_model(study).substeps > 1) == ("second" in case)
    check = cosim.validate(study, tmp_path, workers=1).checks.loc["model_error"]
    assert 0 < check["value"] < check["limit"] == study.validation.max_model_error
