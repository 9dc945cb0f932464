"""Model exchange through CVode and its stand-in, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._fmu.lsoda import Lsoda
from neuralpi.common.errors import InputError
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.fmu.running import opened, response, run, source_of, times


@pytest.fixture(autouse=True, params=["CVode", "LSODA"])
def each_solver(request, monkeypatch):
    if request.param == "LSODA":
        monkeypatch.setattr("cosim._fmu.exchange.Solver", Lsoda)


def integrated(file, **keys):
    return source_of(file, interface="model-exchange", **{"tolerance": 1e-9} | keys)


def test_the_error_follows_the_tolerance(drive):
    exact = 1 - np.exp(-times(50))
    loose, tight = (
        abs(response(integrated(drive, tolerance=tolerance), 50, 1.0).ravel() - exact).max()
        for tolerance in (1e-4, 1e-10)
    )
    assert tight < 1e-7 < loose < 1e-2


@pytest.mark.parametrize("kick_time", [0.57, 0.5731, 0.5700000000000001])
def test_a_time_event_is_hit_exactly(drive, kick_time):
    y = response(integrated(drive, parameters={"kick_time": kick_time}), 70).ravel()
    assert_allclose(y, 1 - np.exp(-np.maximum(times(70) - kick_time, 0)), atol=1e-7)


def test_state_events_are_located_within_a_sample(drive):
    period = -np.log(1 - 0.003)  # from 0 to w_max; three of them fit into a sample
    y = response(integrated(drive, parameters={"w_max": 0.003}), 10, 1.0).ravel()
    assert_allclose(y, 1 - np.exp(-(times(10) % period)), atol=1e-6)
    events = response(integrated(drive, parameters={"w_max": 0.003}, outputs="events"), 10, 1.0)
    assert events.ravel().tolist() == (times(10) // period).tolist()


def test_a_stiff_plant_is_integrated(drive):
    assert_allclose(response(integrated(drive, parameters={"J": 1e-9}), 3, 2.0)[1:], 2, rtol=1e-6)


def test_a_scenario_is_the_same_alone_and_after_others(drive):
    source = integrated(drive, parameters={"J": {"uniform": [0.5, 2]}, "w_max": 0.1})
    with opened(source) as plant:
        together = run(plant, 20, 1.0, numbers=[1, 2, 3])
        assert np.array_equal(run(plant, 20, 1.0, numbers=[2])[:, 0], together[:, 1])


def test_an_error_inside_the_solver_costs_one_lane(tmp_path):
    file = drive_fmu(
        tmp_path / "me.fmu", "error", "tau > 1 && time > 0.035", interfaces=["ModelExchange"]
    )
    with opened(source_of(file, tolerance=1e-9)) as plant:
        y = run(plant, 10, np.array([[2.0], [1.0]]), numbers=[1, 2])
        assert list(plant.failures) == [0]
        assert "fmi2GetDerivatives at t = 0.03" in plant.failures[0]
        assert "bearing seized" in plant.failures[0]
    assert_allclose(y[:, 1, 0], 1 - np.exp(-times(10)), atol=1e-7)


def test_a_solver_failure_is_reported(tmp_path):
    file = drive_fmu(tmp_path / "me.fmu", "nan", "time > 0.015", interfaces=["ModelExchange"])
    with opened(source_of(file)) as plant:
        run(plant, 3, 1.0)
        assert "t = 0.0" in plant.failures[0] and "bearing seized" in plant.failures[0]


def test_an_interface_that_is_not_offered_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'does not offer model-exchange.*"co-simulation"'):
        integrated(drive_fmu(tmp_path / "cs.fmu"))
