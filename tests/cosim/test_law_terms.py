"""Each key of the law does what it says, from the study through the exported file to the plant."""

import numpy as np
import pytest
from scipy.signal import lfilter

from neuralpi import InputError, load_study
from tests.cosim.lags import lags_study
from tests.cosim.studies import GRID, by_name, drive_study, failed

KP, KI, DT, FRICTION = 5.0, 10.0, 0.01, 0.1
DROOP = {"integral": False, "ki": None}


def of_controller(keys):
    return {f"controller.{key}": value for key, value in keys.items()}


@pytest.fixture
def drive(bench, drive_fmu):
    def make(others=None, controller=None, **keys):
        overrides = of_controller(keys) | (others or {})
        return bench(drive_study(drive_fmu), overrides, controller=controller)

    return make


def signals(made):
    trace = made.run(1).trace
    return trace.y[:, 0], trace.u[:, 0], trace.s[:, 0]


def pi(error):
    return KP * error + lfilter([0, KI * DT], [1, -1], error)


def file_of(made):
    return next(file for file in made.job.files.values() if file.suffix == ".onnx")


def test_the_measurement_filter_is_a_lag_of_that_time_constant(drive):
    y, u, _ = signals(drive(measurement_filter=0.05))
    pole = np.exp(-DT / 0.05)
    np.testing.assert_allclose(u, pi(1 - lfilter([1 - pole], [1, -pole], y)), atol=1e-4)


def test_the_set_point_filter_leads_from_the_first_output_to_the_set_point(drive):
    y, u, _ = signals(drive(setpoint_filter=0.5))
    np.testing.assert_allclose(u, pi(-np.expm1(-DT * np.arange(len(y)) / 0.5) - y), atol=1e-4)
    assert y.max() < 1.001 < 1.05 < signals(drive())[0].max()


def test_the_derivative_term_is_kd_times_the_filtered_slope(drive):
    y, u, _ = signals(drive(derivative=True, kd=0.2, derivative_time=0.03))
    pole, slope = np.exp(-DT / 0.03), np.diff(-y, prepend=0) / DT
    np.testing.assert_allclose(
        u - pi(1 - y), 0.2 * lfilter([1 - pole], [1, -pole], slope), atol=1e-4
    )


@pytest.mark.parametrize("band", [0.0, 0.2])
def test_droop_rests_where_it_meets_the_friction(drive, band):
    made = drive(**DROOP, dead_band=band)
    checks, rest = by_name(found := made.findings()), KP * (1 - band) / (KP + FRICTION)
    assert checks["final_error"].value == pytest.approx(1 - rest, rel=1e-4)
    assert failed(found) == {"final_error"}
    assert "no integral term" in checks["final_error"].advice
    allowed = {"validation.max_final_error": 1.01 * (1 - rest)}
    assert not failed(drive(allowed, **DROOP, dead_band=band).findings())


def test_an_error_within_the_dead_band_moves_nothing(drive):
    made = drive(dead_band=0.1)
    y, u, _ = signals(made)
    np.testing.assert_allclose(u, pi(np.sign(1 - y) * np.maximum(abs(1 - y) - 0.1, 0)), atol=1e-4)
    assert failed(found := made.findings()) == {"final_error"}
    assert "dead_band" in by_name(found)["final_error"].advice


@pytest.mark.parametrize(
    ("keys", "first"),
    [
        ({"derivative": True, "kd": 0.2, "derivative_time": 0.01}, 0.3 + KP),
        ({"measurement_filter": 0.05}, 0.3 + KP),
        ({"setpoint_filter": 0.5, "measurement_filter": 0.05}, 0.3),
        ({"rate_limit": 2.0}, 0.3 + 2 * DT),
    ],
)
def test_no_term_kicks_at_the_start(drive, keys, first):
    _, u, _ = signals(drive(initial_action=0.3, **keys))
    assert u[0] == pytest.approx(first, abs=1e-5)


@pytest.mark.parametrize(
    ("limit", "sign"),
    [(0.3, 1), ({"upper": 0.3}, 1), ({"lower": -0.3}, -1), ({"lower": -0.3, "upper": 9}, -1)],
)
def test_the_action_leaves_a_limit_as_soon_as_the_error_turns(drive, limit, sign):
    back = {"events": [{"kind": "setpoint", "time": 2.0, "value": 0.0}]}
    made = drive(back, limit=limit, setpoint=5.0 * sign)
    _, u, s = signals(made)
    np.testing.assert_allclose(u[:200], 0.3 * sign, rtol=1e-6)
    assert not s[:200].any() and sign * u[200] < 0
    assert by_name(made.findings())["limits"].value == pytest.approx(1, abs=1e-6)


def test_the_integrator_waits_for_a_rate_limit(drive):
    made = drive(rate_limit=4.0)
    y, u, s = signals(made)
    ramp = 4.0 * DT * np.arange(1, len(u) + 1)
    caught_up = np.argmax(KP * (1 - y) <= ramp)
    np.testing.assert_allclose(u[:caught_up], ramp[:caught_up], rtol=1e-5)
    assert caught_up > 20 and not s[:caught_up].any()
    check = by_name(made.findings())["rate_limit"]
    assert check.passed and check.value == pytest.approx(1, abs=1e-4)


def test_a_sensor_node_is_served_by_its_neighbour_and_does_not_wind_up(bench, lags_fmu):
    keys = of_controller({"sensor_nodes": [2], "communication": [[1, 2]], "limit": 0.5})
    trace = bench(lags_study(lags_fmu), keys | {"validation.duration": 30.0}).run(1).trace
    assert not trace.u[:, 1].any() and trace.u[-1, 0] == pytest.approx(0.5)
    one_sample = 0.02 * 1.0  # of the largest error
    assert (trace.y[-1] < 0.5).all() and np.abs(trace.s).max() <= 0.5 / KI + one_sample
    unlimited = keys | {"controller.limit": None, "validation.duration": 30.0}
    y = bench(lags_study(lags_fmu), unlimited).run(1).trace.y[-1]
    assert y.mean() == pytest.approx(1, abs=1e-3)  # the errors of the two integrators cancel


@pytest.mark.parametrize(
    ("keys", "name", "value"),
    [
        ({"limit": {"lower": -1.0, "upper": 3.0}}, "limits", 1 + (KP - 3) / 3),
        ({"limit": {"upper": 4.0}}, "limits", 1 + (KP - 4) / KP),
        ({"limit": {"upper": 10.0}}, "limits", KP / 10),
        ({"rate_limit": 100.0}, "rate_limit", KP / (100 * DT)),
        ({"rate_limit": 1000.0}, "rate_limit", KP / (1000 * DT)),
    ],
)
def test_a_controller_that_is_given_is_held_to_the_limits(drive, keys, name, value):
    check = by_name(drive(controller=file_of(drive()), **keys).findings())[name]
    assert check.passed == (value <= 1)
    assert check.value == pytest.approx(value, rel=1e-4)


def test_a_controller_that_is_given_may_not_act_at_a_sensor_node(bench, lags_fmu):
    study, keys = lags_study(lags_fmu), {"controller.sensor_nodes": [2]}
    assert "limits" in failed(bench(study, keys, controller=file_of(bench(study))).findings())
    assert by_name(bench(study, keys).findings())["limits"].passed


def test_zero_is_outside_a_range_unless_the_actuator_has_failed(drive):
    keys = {"limit": {"lower": 99.9, "upper": 100.1}, "initial_action": 100.0, "rate_limit": 0.3}
    failure = {"events": [{"kind": "actuator_failure", "time": 1.0, "duration": 1.0}]}
    assert not {"limits", "rate_limit"} & failed(drive(failure, **keys).findings())
    idle = file_of(drive(kp=0.0, ki=0.0))
    assert {"limits", "rate_limit"} <= failed(drive(controller=idle, **keys).findings())


def test_a_table_of_limits_tells_the_nodes_apart(bench, lags_fmu):
    study = lags_study(lags_fmu)
    file = file_of(bench(study, {"controller.limit": {"lower": -1.0, "upper": [2.0, 3.0]}}))
    with pytest.raises(InputError, match="another order of the nodes"):
        bench(study, {"controller.limit": {"lower": -1.0, "upper": [3.0, 2.0]}}, controller=file)


FIXED = {key.removeprefix("controller."): GRID[key] for key in GRID if "controller" in key}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kd": 1.0}, "kd: a neural controller has no such gain"),
        (FIXED | {"integral": False, "design": 1}, "ki: is of the integral term, which is off"),
        (FIXED | {"kd": 1.0}, "kd: is of the derivative term, which is off"),
        (FIXED | {"ki": None}, "kp: is given alone"),
        (FIXED | {"derivative": True, "kd": 1.0}, "derivative: is not learned beside fixed"),
        (FIXED | {"setpoint_filter": True}, "setpoint_filter: is not learned beside fixed"),
        ({"derivative_time": 0.1}, "derivative_time: has no derivative term"),
        ({"kind": "none", "derivative": True}, "derivative: .* has no such term"),
        ({"kind": "none", "setpoint_filter": 1.0}, "setpoint_filter: .* has no such term"),
        ({"integral": False}, "integral: design 2 shares effort"),
        ({"kind": "none", "sensor_nodes": [1]}, "sensor_nodes: .* measures no output"),
        ({"sensor_nodes": [21]}, "sensor_nodes: names node 21, but the plant has 20"),
        ({"sensor_nodes": list(range(1, 21))}, "sensor_nodes: names every node"),
        ({"limit": {}}, "limit: has neither lower nor upper"),
        ({"limit": {"lower": [0] * 19 + [2], "upper": 2}}, "limit: lower = 2 is not below upper"),
        ({"limit": {"lower": [0, 0]}}, "limit.*has 2 entries"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, words):
    with pytest.raises(InputError, match=f"controller.{words}"):
        load_study("platoon", of_controller(keys))
