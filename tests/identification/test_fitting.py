"""Fitted models against the equations of the plants that they were fitted to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from neuralpi.runs.fitted import Fit, read_fit, write_fit
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.linear import linearize
from neuralpi.systems.system import defaults
from tests.identification.black_boxes import fitted, study_of

FREQUENCIES = np.exp(1j * np.geomspace(0.02, 3.0, 12))


def bank_of(name, folder, overrides=None):
    return fitted(study_of(name, folder, overrides), folder)


def responses(plant, output="y", values=None):
    """From the actions, as training sees the model at rest."""
    values = (
        defaults(plant.inputs) | {"u": plant.models[0].input_rest[: plant.nodes]} | (values or {})
    )
    linear = linearize(plant, defaults(plant.states), values, ["u"], [output])
    a, b, c = (x.toarray() for x in (linear.a, linear.b, linear.c))
    return np.array([c @ np.linalg.solve(z * np.eye(len(a)) - a, b) for z in FREQUENCIES])


def sampled(a, b, c, dt, delay=0):
    n, m = b.shape
    step = expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt)
    a, b = step[:n, :n], step[:n, n:]
    return np.array([c @ np.linalg.solve(z * np.eye(n) - a, b) / z**delay for z in FREQUENCIES])


def assert_close(found, wanted, share):
    sizes = np.linalg.norm([found - wanted, wanted], axis=(2, 3))
    assert (sizes[0] <= share * sizes[1]).all(), sizes[0] / sizes[1]


def tanks_at_rest(delay):
    between = 1.5 / 0.01**0.25
    a = np.array([[-1.0 - between, between], [between, -1.3 - between]]) / 150
    return sampled(a, np.eye(2) / 150, np.eye(2), 1.0, delay)


def test_the_shaft_with_the_torque_that_a_requirement_names(tmp_path):
    requirement = {"name": "twist", "signal": "torque", "metric": "max", "max": 20.0}
    bank = bank_of("shaft", tmp_path, {"requirements": [requirement]})
    joints, inverse = np.eye(3, 4) - np.eye(3, 4, 1), np.diag(1 / np.array([0.05, 0.08, 0.06, 0.1]))
    torque = np.c_[0.3 * joints, 300 * np.eye(3), np.zeros((3, 4))]
    speed, current = np.eye(4, 11), np.eye(4, 11, 7)
    a = np.r_[
        inverse @ (1.2 * current - 0.02 * speed - joints.T @ torque),
        joints @ speed,
        -current / 0.008,
    ]
    b = current.T / 0.008
    assert bank.plant.order == 11 and not len(bank.plant.terms)
    assert_close(responses(bank.plant), sampled(a, b, speed, 0.002), 2e-3)
    assert_close(responses(bank.plant, "torque[2]"), sampled(a, b, torque[[1]], 0.002), 2e-3)
    assert len(set(bank.fits[0].linear.groups)) == 1


def test_the_tanks_need_a_dead_time_and_a_correction(tmp_path):
    bank = bank_of("tanks", tmp_path)
    [fit], plant = bank.fits, bank.plant
    assert fit.linear.delays.tolist() == [4, 4, 0, 0] and not fit.linear.from_derivatives
    assert_allclose(plant.models[0].input_rest[:2], [2.0, 2.6], rtol=1e-3)
    assert_close(responses(plant), tanks_at_rest(4), 0.05)
    assert len(plant.terms) and bank.errors.max() < 0.01

    write_fit(tmp_path, Fit(plant, "", {}))
    assert_allclose(responses(read_fit(tmp_path).plant), responses(plant), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("lie", [1.0, 1.2])
def test_derivatives_are_used_if_they_check_out(tmp_path, lie):
    bank = bank_of("tanks", tmp_path, {"plant.parameters": {"dead_time": 0.0, "lie": lie}})
    linear = bank.fits[0].linear
    assert linear.from_derivatives == (lie == 1)
    found = np.array([linear.response(z) for z in FREQUENCIES])
    assert_close(found, tanks_at_rest(0), 1e-3 if lie == 1 else 0.02)


@pytest.mark.parametrize(
    ("name", "rate", "action"),
    [
        ("drum", 0.0, 0.002),
        pytest.param("mass", 1.5**0.5, -0.3, marks=pytest.mark.slow),
        pytest.param("reactor", 0.8 / 12 - 0.01, -10.0, marks=pytest.mark.slow),
    ],
)
def test_plants_that_integrate_or_run_away(tmp_path, name, rate, action):
    """The reactor's action is that after an event inside it."""
    bank = bank_of(name, tmp_path)
    growth = np.log(np.abs(bank.fits[0].linear.poles()).max()) / bank.plant.sample_time
    assert growth == pytest.approx(rate, rel=0.01, abs=1e-8)
    assert bank.plant.models[0].input_rest[0] == pytest.approx(action, rel=0.01)
    assert bank.errors.max() < 0.01


def test_draws_and_cases_get_models_of_their_own(tmp_path):
    cases = [
        {"name": "weak", "parameters": {"gain": 1.0}},
        {"name": "strong", "parameters": {"gain": {"uniform": [3.0, 5.0]}}, "setpoint": 2.0},
    ]
    study = study_of("lag", tmp_path, {"cases": cases})
    plant = fitted(study, tmp_path).plant
    drawn = ScenarioModel(study, plant).draw(40, np.random.default_rng(0))
    unit = sampled(np.array([[-2.0]]), np.array([[2.0]]), np.eye(1), 0.02)
    gains = []
    for row in range(40):
        own = {name: x[row] for name, x in drawn.items() if name.startswith("fit.")}
        ratios = responses(plant, values=own) / unit
        assert_allclose(ratios, ratios[0, 0, 0].real, rtol=1e-3)
        gains.append(ratios[0, 0, 0].real)
    weak, strong = (np.array(gains)[drawn["case"][:, 0] == case] for case in (0, 1))
    assert_allclose(weak, 1.0, rtol=1e-3)
    assert 3 <= strong.min() < 3.3 and 4.7 < strong.max() <= 5
