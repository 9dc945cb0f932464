"""The library's plants against SciPy, integrating the equations as the manual gives them."""

import itertools
from typing import NamedTuple

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from fmu_models import build_plant
from fmu_models.plants import is_plant_of
from neuralpi import InputError, load_study
from tests.fmu_models.running import running

DETAILED = {"validation.model": "detailed"}


class Equations(NamedTuple):
    start: np.ndarray
    rates: object
    outputs: object


def grid_equations(study, b=None):
    plant, detail = study.plant, study.validation.detail
    n, f = plant.nodes, plant.frequency
    first, second = (np.array([line[k] - 1 for line in plant.lines]) for k in (0, 1))
    nominal_b = np.array([line[2] for line in plant.lines])
    inertia, damping, angle = map(np.array, (plant.inertia, plant.damping, plant.angle))
    is_detailed = study.validation.model == "detailed"
    lag = np.maximum(plant.actuator_lag, detail.actuator_lag * is_detailed) * np.ones(n)
    gain = is_detailed * inertia / (2 * detail.inertia_constant * detail.droop)

    def outflow(theta, b):
        flow = b * np.sin(theta[first] - theta[second])
        return np.bincount(first, flow, n) - np.bincount(second, flow, n)

    def rates(_, x, u, d):
        y, theta, action, valve, reheat = x.reshape(5, n)
        share = detail.turbine_fast_share
        power = outflow(angle, nominal_b) + share * valve + (1 - share) * reheat
        power += np.where(lag > 0, action, u) - d - damping * (y - f)
        return np.concatenate(
            [
                (power - outflow(theta, nominal_b if b is None else b)) / inertia,
                2 * np.pi * (y - f),
                (u - action) / np.where(lag > 0, lag, np.inf),
                (gain * (f - y) - valve) / detail.governor_lag,
                (valve - reheat) / detail.turbine_lag,
            ]
        )

    start = np.concatenate([np.full(n, f), angle, np.zeros(3 * n)])
    return Equations(start, rates, lambda x: (x[:n], x[n + first] - x[n + second]))


def platoon_equations(study):
    plant, detail = study.plant, study.validation.detail
    n, lag = plant.nodes, plant.actuator_lag
    kappa, rho, preferred = map(np.array, (plant.kappa, plant.rho, plant.preferred_speed))

    def rates(_, x, u, d):
        y, action, thrust = x[: 3 * n].reshape(3, n)
        demand = kappa * (preferred - y + (action if lag else u) / rho)
        is_detailed = study.validation.model == "detailed"
        own = thrust - detail.drag * (y**2 - preferred**2) if is_detailed else demand
        lags = (u - action) / (lag or np.inf), (demand - thrust) / detail.engine_lag
        return np.concatenate([own - kappa * d / rho, *lags, -np.diff(y)])

    start = np.concatenate([preferred * np.ones(n), np.zeros(2 * n), np.full(n - 1, plant.gap)])
    return Equations(start, rates, lambda x: (x[:n], x[3 * n :]))


def advance(equations, x, span, u, d):
    tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
    return solve_ivp(equations.rates, (0, span), x, args=(u, d), **tight).y[:, -1]


def distance(plant, equations, x):
    y, eta = equations.outputs(x)
    return max(np.abs(plant["y"] - y).max(), np.abs(plant["eta"] - eta).max())


def worst_distance(study, plant, step, duration=4.0, hold=0.2):
    """Under actions and loads that jump to random values again and again."""
    equations = (grid_equations if study.plant.kind == "grid" else platoon_equations)(study)
    random = np.random.default_rng(0)
    x, worst = equations.start, 0.0
    for _ in range(round(duration / hold)):
        plant["u"], plant["d"] = u, d = random.uniform(-1, 1, (2, study.plant.nodes))
        plant.step(step, round(hold / step))
        x = advance(equations, x, hold, u, d)
        worst = max(worst, distance(plant, equations, x))
    assert np.abs(x - equations.start).max() > 0.01
    return worst


@pytest.mark.parametrize(
    ("name", "changes", "fmi"),
    [
        ("ne39", {}, 2),
        ("ne39", {}, 3),
        ("ne39", DETAILED, 2),
        ("ne39", {"plant.actuator_lag": [0.0, 0.3] * 5, "plant.frequency": 50.0}, 3),
        ("platoon", {}, 2),
        ("platoon", {"plant.actuator_lag": 0.3}, 2),
        ("platoon", DETAILED | {"validation.detail.drag": 0.02}, 3),
    ],
)
def test_plant_is_valid_rests_and_agrees_with_scipy(tmp_path, name, changes, fmi):
    study = load_study(name, changes)
    fmu = build_plant(study, tmp_path / "plant.fmu", fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    with running(fmu) as plant:
        nominal = plant.start()["y"]
        assert plant.step(30.0)["y"] == pytest.approx(nominal, abs=1e-7)
        for step in (0.001, 0.01, 0.2):
            plant.fmu.reset()
            assert worst_distance(study, plant.start(), step) < 1e-6


@pytest.fixture(scope="module")
def ne39(tmp_path_factory):
    return build_plant(load_study("ne39"), tmp_path_factory.mktemp("ne39") / "plant.fmu")


def test_outage_changes_the_flow_and_not_the_mechanical_power(ne39):
    study = load_study("ne39")
    with running(ne39) as plant:
        power = plant.start().step(0.5)["Pm"]
        plant["b[9]"] = 0.0
        equations = grid_equations(study, plant["b"])
        x = advance(equations, equations.start, 2.0, 0, 0)
        assert distance(plant.step(0.01, 200), equations, x) < 1e-6
        assert np.abs(plant["y"] - 60).max() > 0.01
        assert (plant["Pm"] == power).all()


def test_grid_starts_at_rest_for_other_parameters(ne39):
    with running(ne39) as plant:
        plant.start(b=1.0, angle=np.linspace(0, 0.4, 10), inertia=2.0, damping=0.1).step(5.0)
        assert plant["y"] == pytest.approx(60, abs=1e-7)
        assert plant["eta[9]"] == pytest.approx(-0.4)


def test_platoon_takes_start_speeds_and_parameters(tmp_path):
    with running(build_plant(load_study("platoon"), tmp_path / "plant.fmu")) as plant:
        plant.start(y_start=7.0, preferred_speed=4.0, kappa=2.0, rho=0.5, gap=3.0, u=1.0).step(1.0)
        assert plant["y"] == pytest.approx(6 + np.exp(-2), abs=1e-7)
        assert plant["eta"] == pytest.approx(3.0)


def test_variables_have_units_and_no_feed_through(ne39):
    description = fmpy.read_model_description(ne39)
    variables = {v.name: v for v in description.modelVariables}
    assert [variables[f"{x}[1]"].unit for x in ("u", "y", "eta")] == ["pu", "Hz", "rad"]
    assert [variables[f"{x}[1]"].variability for x in ("b", "angle")] == ["tunable", "fixed"]
    followed = {o.variable.name: {v.name for v in o.dependencies} for o in description.outputs}
    assert len(followed) == 10 + 45
    assert followed["eta[2]"] == {"theta[1]", "theta[3]"}
    assert not any(variables[x].causality == "input" for x in set().union(*followed.values()))


@pytest.mark.parametrize("fmi", [2, 3])
def test_model_exchange_agrees_with_scipy(tmp_path, fmi):
    study = load_study("ne39")
    result = fmpy.simulate_fmu(
        str(build_plant(study, tmp_path / "plant.fmu", fmi=fmi)),
        fmi_type="ModelExchange",
        stop_time=4.0,
        relative_tolerance=1e-11,
        start_values={"d[3]": 1.0},
    )
    equations = grid_equations(study)
    y, _ = equations.outputs(advance(equations, equations.start, 4.0, 0, np.eye(10)[2]))
    assert [result[f"y[{i}]"][-1] for i in range(1, 11)] == pytest.approx(y, abs=1e-6)


def study_of(plant):
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 1.0, "kp": 1.0, "ki": 1.0}
    return load_study({"format": 1, "plant": plant, "controller": controller})


def full_grid(n):
    random = np.random.default_rng(1)
    pairs = [
        random.permutation(pair).tolist() for pair in itertools.combinations(range(1, n + 1), 2)
    ]
    return {
        "kind": "grid",
        "inertia": random.uniform(0.5, 2, n).tolist(),
        "damping": 0.3,
        "angle": random.uniform(-0.3, 0.3, n).tolist(),
        "lines": [[*pair, random.uniform(2, 20) / n] for pair in pairs],
    }


@pytest.mark.parametrize(
    "plant",
    [
        pytest.param(full_grid(50), id="50 machines"),
        pytest.param(
            {"kind": "platoon", "vehicles": 2000, "preferred_speed": 5.5},
            id="2000 vehicles",
            marks=pytest.mark.slow,
        ),
        pytest.param(full_grid(200), id="200 machines", marks=pytest.mark.long),
    ],
)
def test_large_plant_agrees_with_scipy(tmp_path, plant):
    study = study_of(plant)
    with running(build_plant(study, tmp_path / "plant.fmu")) as instance:
        assert worst_distance(study, instance.start(), 0.01, duration=1.0) < 1e-6


def test_a_plant_is_recognised_by_its_physics_alone(ne39, tmp_path):
    assert is_plant_of(load_study("ne39", {"seed": 5, "validation.detail.droop": 0.1}), ne39)
    assert not is_plant_of(load_study("ne39", {"plant.damping": 0.3}), ne39)
    assert not is_plant_of(load_study("ne39", DETAILED), ne39)
    assert not is_plant_of(load_study("ne39"), tmp_path / "absent.fmu")


def test_someone_elses_plant_cannot_be_built(ne39, tmp_path):
    study = study_of({"kind": "fmu", "file": str(ne39), "outputs": ["y[1]"], "inputs": ["u[1]"]})
    with pytest.raises(InputError, match=r"plant\.kind.*no Modelica model"):
        build_plant(study, tmp_path / "plant.fmu")
