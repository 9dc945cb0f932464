import pytest

import cosim
import neuralpi
from tests.cosim.report.browser import chromium
from tests.cosim.report.findings import GAINS, SHORT_TRAINING

_FEW = {"validation.scenarios": 12}


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="session")
def passing(tmp_path_factory):
    """A grid controller after a short training, held to thresholds that it can meet."""
    lenient = {"validation.max_final_error": 0.01, "validation.max_cost_excess": 10}
    study = neuralpi.load_study("ne39", SHORT_TRAINING | _FEW | lenient)
    return cosim.validate(neuralpi.train(study, tmp_path_factory.mktemp("passing")), workers=1)


@pytest.fixture(scope="session")
def failing(tmp_path_factory):
    """A platoon whose gains have the wrong sign, so that it diverges."""
    flipped = {"controller.kp": -20, "controller.ki": -40, "controller.edge_feedback": "tanh"}
    study = neuralpi.load_study("platoon", GAINS | flipped | _FEW)
    return cosim.validate(study, tmp_path_factory.mktemp("failing"), workers=1)
