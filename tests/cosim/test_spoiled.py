"""A study that passes is spoiled in one way, in random units, and must then never pass."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cosim
from neuralpi import InputError
from neuralpi.runs.verdict import verdict_on_run
from tests.cosim.lags import lags_study
from tests.cosim.studies import Bench, failed

pytestmark = pytest.mark.slow
SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def passing_studies(draw):
    """The keys of `lags_study`, and whether the threshold is scaled or left at its default."""
    output = draw(decades(-9, 6))
    sign = draw(st.sampled_from([-1, 1]))
    keys = {
        "units": (output, draw(decades(-9, 6))),
        "kp": draw(st.floats(3, 8)),
        "ki": draw(st.floats(6, 12)),
        "setpoint": sign * draw(st.floats(0.5, 2)),
        "bias": sign * draw(st.floats(0.1, 0.5)),
        "coupling": draw(st.sampled_from([0.0, 0.02])),
        "limit": draw(st.sampled_from([None, 4.0])),
    }
    return keys, output > 1 or draw(st.booleans())


def study_of(file, keys, has_threshold):
    study = lags_study(file, **keys)
    if has_threshold:
        study["validation"]["max_final_error"] = 2e-3 * keys["units"][0]
    return study


def with_gains(study, factor):
    for gain in ("kp", "ki"):
        study["controller"][gain] *= factor


def with_plant_gains(study, gains):
    study["plant"]["parameters"]["gain[*]"] = gains


def swapped(study, signals):
    (mapped,) = study["plant"][signals]
    study["plant"][signals] = [mapped | {"name": mapped["name"].replace("*", n)} for n in "21"]


SPOILS = {
    "sign": lambda study, share: with_gains(study, -(10 ** (2 * share - 1))),
    "sign at one node": lambda study, share: with_plant_gains(study, [1.0, -0.2 - share]),
    "too much gain": lambda study, share: with_gains(study, 40 * 10 ** (2 * share)),
    "too little gain": lambda study, share: with_gains(study, 10 ** (-3 - 3 * share)),
    "swapped outputs": lambda study, share: swapped(study, "outputs"),
    "swapped inputs": lambda study, share: swapped(study, "inputs"),
    "dead actuator": lambda study, share: with_plant_gains(study, [0.0, 1.0]),
    "failing actuator": lambda study, share: study["validation"]["stress"].update(
        failed_actuators=1, fault_time=0.1 + 3 * share
    ),
    "long delay": lambda study, share: study["validation"]["stress"].update(
        delay=30 + round(20 * share)
    ),
    "long sample time": lambda study, share: study["controller"].update(sample_time=0.8 + share),
}


def findings_of(study, **files):
    with tempfile.TemporaryDirectory() as folder, closing(Bench(Path(folder), study, **files)) as b:
        return b.findings()


@pytest.mark.parametrize("way", SPOILS)
@settings(SEEDED, max_examples=5)
@given(drawn=passing_studies(), share=st.floats(0, 1))
def test_a_spoiled_loop_never_passes(lags_fmu, way, drawn, share):
    study = study_of(lags_fmu, *drawn)
    assert not failed(findings_of(study))
    SPOILS[way](study, share)
    assert failed(findings_of(study))


@settings(SEEDED, max_examples=2)
@given(drawn=passing_studies(), share=st.floats(0, 1))
def test_a_spoiled_file_never_passes(lags_fmu, tmp_path_factory, drawn, share):
    study, folder = study_of(lags_fmu, *drawn), tmp_path_factory.mktemp("spoiled")
    assert cosim.validate(study, folder / "good", workers=1).passed
    assert verdict_on_run(folder / "good").state == "passed"
    good = folder / "good" / "controller.onnx"
    slower = study | {"controller": study["controller"] | {"sample_time": 0.021 + 0.02 * share}}
    with pytest.raises(InputError, match=r"controller\.sample_time"):
        findings_of(slower, controller=good)
    SPOILS["sign"](study, share)
    assert not cosim.validate(study, folder / "bad", workers=1).passed
    for stale in ("report.json", "report.html", "scenarios.csv", "trace.csv"):
        shutil.copy(folder / "good" / stale, folder / "bad")
    assert verdict_on_run(folder / "bad").state != "passed"
    shutil.copy(folder / "bad" / "controller.onnx", good)
    assert verdict_on_run(folder / "good").state != "passed"
