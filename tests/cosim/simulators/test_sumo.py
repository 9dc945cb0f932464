import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import cosim
from neuralpi import InputError, load_study
from tests.cosim.simulators.driving import drive, extra, run_manual, source_of
from tests.docs.blocks import code_blocks
from tests.scenarios.stored_draws import validation_scenarios

extra("libsumo")


def three_cars(duration=4.0, overrides=None, **keys):
    plant = {"kind": "sumo", "vehicles": 3, "preferred_speed": 10.0, "gap": 5.0} | keys
    controller = {"kind": "linear", "sample_time": 0.05, "setpoint": 11.0, "kp": 2.0, "ki": 2.0}
    tables = {"plant": plant, "controller": controller, "validation": {"duration": duration}}
    return load_study({"format": 1} | tables, overrides)


def holding(*u):
    return lambda sample, y: np.tile(u, (len(y), 1))


def test_within_their_limits_vehicles_follow_the_platoon_equation():
    study = three_cars(kappa=[1, 2, 0.5], rho=2.0, length=[4, 12, 5])
    plant, y, eta = drive(study, holding(1.0, 0.0, -2.0))
    time, kappa, shift = 0.05 * np.arange(81)[:, None], np.array([1, 2, 0.5]), [0.5, 0, -1]
    np.testing.assert_allclose(y[:, 0], 10 + shift * -np.expm1(-kappa * time), atol=1e-12)
    travelled = shift * (time + np.expm1(-kappa * time) / kappa)
    np.testing.assert_allclose(eta[:, 0], 5 - np.diff(travelled), atol=2e-4)
    assert plant.counts()["collisions"] == 0
    assert plant.figures()["time_at_vehicle_limits"] == 0


def test_acceleration_braking_and_speed_are_limited():
    study = three_cars(max_acceleration=[1.5, 2, 2], max_deceleration=[3, 3, 4], max_speed=14.0)
    plant, y, eta = drive(study, holding(1e6, 0.0, -1e6))
    time = 0.05 * np.arange(81)
    np.testing.assert_allclose(y[:, 0, 0], np.minimum(10 + 1.5 * time, 14), atol=1e-9)
    np.testing.assert_allclose(y[:, 0, 2], np.maximum(10 - 4 * time, 0), atol=1e-9)
    closing = cumulative_trapezoid(-np.diff(y[:, 0]), time, axis=0, initial=0)
    np.testing.assert_allclose(eta[:, 0], 5 + closing, atol=1e-6)
    assert {name: round(values[0], 9) for name, values in plant.figures().items()} == {
        "max_acceleration": 1.5,
        "max_deceleration": 4.0,
        "time_at_vehicle_limits": 4.0,
    }


@pytest.mark.parametrize(("duration", "collisions"), [(3.3, 0), (3.7, 1), (6.0, 1)])
def test_a_pair_collides_once_when_its_bumpers_meet(duration, collisions):
    plant, _, eta = drive(three_cars(duration), holding(0.0, 2.0, 0.0))
    assert (eta.min() < 0) == bool(collisions)
    assert plant.counts()["collisions"] == collisions


def test_a_scenario_is_the_same_alone_and_beside_others():
    study = three_cars(1.0, {"scenarios": {"initial_output": [8, 12], "load_step": 1.0}})
    together = drive(study, numbers=[1, 2, 3])[1]
    np.testing.assert_array_equal(drive(study, numbers=[3])[1][:, 0], together[:, 2])
    assert np.ptp(together[0], axis=0).min() > 0


def test_a_load_step_slows_its_vehicle():
    study = three_cars(20.0, {"scenarios.load_step": 1.0})
    load = validation_scenarios(study, 3, [1]).load
    np.testing.assert_allclose(drive(study)[1][-1], 10 - load, atol=1e-6)


def test_events_reach_the_vehicles():
    events = [
        {"kind": "load", "size": 1.0, "nodes": 3},
        {"kind": "parameter", "variable": "preferred_speed[1]", "value": 12.0, "time": 1.0},
    ]
    study = three_cars(20.0, {"events": events})
    np.testing.assert_allclose(drive(study)[1][-1, 0], [12, 10, 9], atol=1e-6)


def test_a_collision_fails_the_validation(tmp_path):
    study = three_cars(20.0, preferred_speed=[8, 14, 10], gap=1.0)
    report = cosim.validate(study, tmp_path, workers=1)
    failed = report.checks.query("not passed")
    assert set(failed.index) == {"collisions", "least_gap"} and failed["value"]["collisions"] == 1
    assert report.plant_fault is None
    assert report.scenarios["max_deceleration"][0] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"validation.stress.line_outages": 1}, "line_outages: the plant's model has no lines"),
        ({"controller.sample_time": 0.0125}, "whole milliseconds"),
        ({"plant.max_speed": 9.0}, "would start at 10 to 10"),
        ({"scenarios.initial_output": [-1, 1]}, "would start at -1 to 1"),
        ({"plant.length": [4, 5]}, "plant.length: has 2 entries"),
        ({"plant.kappa": [4, 5]}, "plant.kappa: has 2 entries"),
        ({"plant": {"kind": "sumo"}}, "plant.vehicles: is missing"),
    ],
)
def test_what_sumo_cannot_do_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        source_of(three_cars(overrides=overrides))


def test_a_grid_is_refused():
    with pytest.raises(InputError, match="SUMO simulates platoons"):
        source_of(load_study("ne39", {"validation.plant.kind": "sumo"}))


@pytest.mark.slow
def test_the_manual(tmp_path):
    run_manual("docs/sumo.md", tmp_path)
    (table,) = code_blocks("docs/sumo.md", "toml")
    assert table in (tmp_path / "examples/sumo/trucks.toml").read_text(encoding="utf-8")
    report = cosim.open_report(tmp_path / "runs/trucks")
    assert report.passed and report.checks["value"]["collisions"] == 0
    assert report.scenarios["time_at_vehicle_limits"].max() > 0
