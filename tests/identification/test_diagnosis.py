"""What is wrong with a study is said before any training."""

import numpy as np
import pytest

import neuralpi
import neuralpi_cli
from cosim._identification.procedure import opened_bench
from cosim._identification.reach import reach_doubts
from cosim._identification.under_test import PlantUnderTest
from cosim._validation.executor import Executor
from neuralpi.common.progress import silent
from tests.identification.black_boxes import fitted, study_of

slow = pytest.mark.slow
REVERSED = ["i_ref[1]", {"name": "i_ref[2]", "scale": -1}, "i_ref[3]", "i_ref[4]"]


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("tanks", {"plant.inputs": ["pump2", "pump1"]}, r'relative gain .* \["pump1", "pump2"\]'),
        ("lag", {"controller.limit": 0.4}, "1 is out of reach. 'y' comes to rest at 0.8, with 'u'"),
        ("tanks", {"controller.communication": [[1, 2]]}, "cannot share effort"),
        # The other three motors would hold the shaft all the same.
        pytest.param("shaft", {"plant.inputs": REVERSED}, r"'i_ref\[2\]' is reversed", marks=slow),
        pytest.param("buses", {"controller.limit": 8.0}, "400 is out of reach", marks=slow),
        pytest.param("lag", {"plant.parameters": {"gain": 0.0}}, "no output answers", marks=slow),
        pytest.param(
            "buses",  # so tightly joined that their voltages differ by little
            {"controller.communication": [[1, 2], [2, 3]], "plant.parameters": {"R": 0.02}},
            "cannot share effort",
            marks=slow,
        ),
    ],
)
def test_a_fault_is_named(tmp_path, name, overrides, message):
    with pytest.raises(neuralpi.InputError, match=message):
        fitted(study_of(name, tmp_path, overrides), tmp_path)


def test_a_reversed_sign_is_named_and_leaves_no_run(tmp_path):
    study = study_of("lag", tmp_path, {"plant.parameters": {"gain": -2.0}})
    with pytest.raises(neuralpi.InputError, match=r'reversed.*\{name = "u", scale = -1.0\}'):
        neuralpi_cli.run(study, tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("load", "is_short"), [(0.1, False), (3.0, True)])
def test_events_that_only_sometimes_exceed_the_limits_are_named(tmp_path, load, is_short):
    step = {"kind": "step", "variable": "load", "time": 1.0, "size": {"uniform": [-load, load]}}
    study = study_of("lag", tmp_path, {"controller.limit": 1.0, "plant.disturbances": [step]})
    under_test, gains = PlantUnderTest(study), np.array([[1.0], [0.05], [0.0]])
    with opened_bench(under_test, tmp_path, Executor(workers=1), silent) as bench:
        notes = reach_doubts(bench, under_test.scenarios, gains, under_test.names)
    assert ["instead of 1, with 'u' at its limit of" in note for note in notes] == [True] * is_short
