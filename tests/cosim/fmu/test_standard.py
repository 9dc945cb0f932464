"""The master against an FMU that refuses every call which the standard forbids."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim import validate
from cosim._fmu import draft_study
from cosim._fmu.controller import controller_source
from cosim._plant import BatchLostError
from neuralpi.common.errors import InputError
from tests.cosim.fmu.running import opened, response, run, source_of, study_of, times
from tests.cosim.fmu.strict import strict_fmu, take_complaints

LAG = {"outputs": "y", "inputs": "u"}
SHORT = {"validation.duration": 0.3}
STEPPED = ("CoSimulation",)
each_version = pytest.mark.parametrize("fmi", [2, 3])
each_interface = pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])


@pytest.fixture(autouse=True)
def no_illegal_call():
    take_complaints()
    yield
    assert take_complaints() == ""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "strict.fmu"


@each_version
def test_the_fmu_does_refuse(file, fmi):
    with opened(source_of(strict_fmu(file, fmi), SHORT, **LAG)) as plant:
        run(plant, 31)
        assert "status 'error'" in plant.failures[0]
    assert take_complaints() == "step point + size <= m->stop\n"


@each_version
@each_interface
@pytest.mark.parametrize("ends_at_stop", [False, True])
def test_a_plant_runs_to_its_stop_time(file, each_loop, fmi, interface, ends_at_stop):
    strict_fmu(file, fmi, ends_at_stop=ends_at_stop)
    keys = {"interface": interface, "tolerance": 1e-10, "parameters": {"gain": 0}}
    y = response(source_of(file, SHORT, **LAG, **keys), 30, 1.0, numbers=[1, 2])
    assert_allclose(y[:, 1, 0], 1 - np.exp(-times(30)), atol=1e-8)


@pytest.mark.parametrize("start", [0, -0.7, 3600, 1.7e9])
@pytest.mark.parametrize("fixed_step", [0, 0.005])
def test_no_step_passes_the_stop_time_by_rounding(file, start, fixed_step):
    strict_fmu(file, fixed_step=fixed_step, experiment='stepSize="0.005"')
    for samples in range(1, 13):
        keys = {"validation.duration": samples / 100}
        time = response(
            source_of(file, keys, outputs="time", inputs="u", start_time=start), samples
        )
        assert_allclose(time.ravel(), start + times(samples), rtol=1e-15, atol=1e-15)


@each_interface
def test_the_studys_times_count_from_the_start_time(file, interface):
    strict_fmu(file, experiment='startTime="3600" stopTime="3620"')
    step = {"kind": "step", "variable": "u", "time": 0.1, "size": 1}
    keys = {"interface": interface, "tolerance": 1e-10, "disturbances": [step]}
    source = source_of(file, **LAG, **keys, start_time=3600)
    assert not any("start" in note for note in source.info.notes)
    expected = 1 - np.exp(-np.maximum(times(20) - 0.1, 0))
    assert_allclose(response(source, 20).ravel(), expected, atol=1e-8)


def test_a_declared_start_is_drafted_and_another_is_noted(file, tmp_path):
    strict_fmu(file, experiment='startTime="3600" stopTime="3620"')
    draft = tomllib.loads(draft_study(file, tmp_path / "study.toml"))
    assert (draft["plant"]["start_time"], draft["validation"]["duration"]) == (3600, 20)
    assert "set plant.start_time = 3600.0" in source_of(file, **LAG).info.notes[0]
    with pytest.raises(InputError, match=r"start_time: .* lost in rounding"):
        source_of(file, **LAG, start_time=1e17)


def controller_of(file, **keys):
    names = {"measurements": "u", "setpoint": [], "actions": "y", "read": "before_step"}
    keys = names | {"tolerance": 1e-11} | keys
    return controller_source(study_of(file, SHORT | {"validation.controller": keys}), file)


@pytest.mark.parametrize(
    ("fmu", "way", "error"),
    [
        ({"gain": 0, "fixed_step": 0.01}, "before its inputs are set", 1e-13),
        ({"gain": 2}, "after a millionth", 1e-7),
        ({"gain": 2, "fmi": 3}, "after a millionth", 1e-7),
        ({"gain": 2, "fmi": 3, "event_mode": True, "fixed_step": 0.01}, "in event mode", 1e-13),
        ({"gain": 2, "fixed_step": 0.01}, "in model exchange", 1e-8),
        ({"gain": 2, "fmi": 3, "interfaces": ["ModelExchange"]}, "in model exchange", 1e-8),
    ],
)
def test_actions_are_read_before_the_step_in_a_legal_way(file, each_loop, fmu, way, error):
    source, x = controller_of(strict_fmu(file, **fmu)), np.zeros((2, 1))
    assert way in source.info.notes[-1]
    with opened(source) as controller:
        controller.start(2)
        for sample in range(31):
            y = np.array([[1.0], [np.cos(sample)]])
            controller.step(sample, y, np.zeros((2, 0)))
            assert_allclose(controller.u, x + fmu["gain"] * y, rtol=0, atol=error)
            x = y + (x - y) * np.exp(-0.01)
        assert not controller.failures


def test_with_no_legal_way_it_is_refused(file):
    strict_fmu(file, gain=2, fixed_step=0.01, interfaces=STEPPED)
    with pytest.raises(InputError, match=r"FMI forbids.*\"after_step\", or export it for model"):
        controller_of(file)
    with pytest.raises(InputError, match='interface = "model-exchange"'):
        controller_of(strict_fmu(file, gain=2, fixed_step=0.01), interface="co-simulation")


@each_version
def test_after_a_fatal_status_no_instance_is_called(file, each_loop, fmi):
    with opened(source_of(strict_fmu(file, fmi, fatal_when="u > 1.5"), **LAG)) as plant:
        with pytest.raises(BatchLostError, match=f"'fatal' from fmi{fmi}DoStep at t = 0 s"):
            run(plant, 5, np.array([[1.0], [2.0], [1.0]]), numbers=[1, 2, 3])
        run(plant, 5, 2.0)
        assert "'fatal'" in plant.failures[0]
        assert_allclose(run(plant, 5, 1.0, numbers=[1, 3])[-1], 1 - np.exp(-0.05))


def test_the_scenarios_beside_a_fatal_one_are_run_afresh(file, tmp_path):
    kick = {"kind": "step", "variable": "u", "time": 1.0, "size": {"uniform": [-1, 1]}}
    keys = {"validation.scenarios": 8, "controller.sample_time": 0.05}

    def scenarios(fatal_when, out):
        study = study_of(strict_fmu(file, fatal_when=fatal_when), keys, **LAG, disturbances=[kick])
        return validate(study, tmp_path / out, workers=1).scenarios

    sound, broken = scenarios("0", "sound"), scenarios("time == 1 && u < 0.9", "broken")
    lost = broken["status"] != "completed"
    assert 0 < lost.sum() < 8 and broken["message"][lost].str.contains("'fatal'").all()
    assert_allclose(broken["transient_cost"][~lost], sound["transient_cost"][~lost], rtol=1e-12)


def test_each_instance_has_a_working_folder_of_its_own(file, each_loop):
    home, u = Path.cwd(), np.array([[1.0], [-2.0]])
    with opened(source_of(strict_fmu(file, work_file=True), SHORT, **LAG)) as plant:
        for _ in range(2):
            y = run(plant, 30, u, numbers=[1, 2])
            assert_allclose(y[:, :, 0], np.outer(1 - np.exp(-times(30)), u))
    assert Path.cwd() == home and not (home / "state").exists()
