import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from neuralpi import load_study
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.functions import Curve
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import FLOORS, least_gain
from neuralpi.training.plants import model_of
from neuralpi.training.program import numpy_law
from neuralpi.training.tensors import TorchOps
from tests.training.cases import case, random_controller

SIZES = [0.1, 3.0, 1e3, 1e300]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", ["ne39", "platoon"])
@pytest.mark.parametrize("kind", ["neural", "linear"])
def test_networks_increase_through_zero_within_their_bounds(kind, name, size):
    controller = random_controller(load_study(name, {"controller.kind": kind}), size)
    law = numpy_law(controller())
    curves = {"p": (law.p, controller.p_cap), "r": (law.r, controller.r_cap)}
    if law.edge_feedback:
        brake = (controller.p_cap + controller.damping) / controller.latency
        curves["psi"] = law.edge_feedback.psi, (brake[1:] + brake[:-1]) / 4
    for curve, cap in curves.values():
        x = np.linspace(-1.5, 1.5, 401)[:, None] ** 3 * (curve.knots[:, -1] + 1e-3)
        values = TorchOps().curve(TorchOps().tensor(curve), torch.tensor(x)).numpy()
        np.testing.assert_allclose(values, curve(NUMPY, x), rtol=1e-12, atol=1e-14)
        slopes = np.diff(values, axis=0) / np.diff(x, axis=0)
        assert (values[200] == 0).all()
        assert (np.diff(curve.knots) > 0).all()
        assert (slopes > 0).all()
        assert (slopes <= cap.numpy() * (1 + 1e-9)).all()
    assert (law.p.slopes >= FLOORS["p"] * controller.functions["p"].start.numpy()).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", ["ne39", "platoon"])
def test_sampled_consensus_is_stable_for_any_parameters(name, size):
    law = numpy_law(random_controller(load_study(name), size)())
    consensus, incidence = law.consensus, law.consensus.links.incidence.toarray()
    root = consensus.scale * np.sqrt(law.r.slopes.max(axis=1))
    pace = law.sample_time * root[:, None] * (incidence * consensus.gain) @ incidence.T * root
    assert (consensus.gain > 0).all()
    assert np.linalg.eigvalsh(pace).max() < 2


@pytest.mark.parametrize(
    ("name", "delay", "lag"),
    [
        ("platoon", 0, 0.0),
        ("platoon", 4, 0.0),
        ("platoon", 1, 0.2),
        ("ne39", 1, 0.0),
        ("ne39", 5, 0.1),
    ],
)
def test_the_caps_times_the_margin_are_where_the_loop_starts_to_oscillate(name, delay, lag):
    plain = {
        "kind": "linear",
        "design": 1,
        "edge_feedback": "none",
        "limit": None,
        "kp": 0,
        "ki": 0,
    }
    keys = {f"controller.{key}": value for key, value in plain.items()}
    study = load_study(name, keys | {"plant.actuator_lag": lag})
    plant = model_of(study, None)
    ultimate = (
        slope_bounds(plant, study.controller.setpoint, study.training, delay, 400).p_cap
        * study.training.gain_margin
    )

    def swing(factor):
        law = untrained_law(load_study(study, {"controller.kp": factor * ultimate}), plant.nodes)
        start = {"y_start": law.setpoint + np.linspace(-0.01, 0.02, plant.nodes)}
        y = [x["y"] for _, x in ClosedLoop(plant, law, delay=delay).simulate(start, 1000)]
        return np.ptp(y[-100:], axis=0).max() / np.ptp(y[:100], axis=0).max()

    assert swing(0.9) < 0.7 < 1.3 < swing(1.25 if name == "ne39" and lag else 1.12)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("ne39", {}),
        ("ne39", {"controller.phi": "tanh", "cost.power": 6}),
        ("ne39", {"controller.limit": [0.02] * 3 + [2.0] * 7}),
        ("platoon", {"controller.message": "marginal_cost"}),
    ],
)
def test_the_loop_comes_to_the_cheapest_equilibrium(name, overrides):
    """Theorem 2: outputs at the set point, and actions that solve the dispatch problem."""
    study = load_study(name, overrides | {"controller.units": 3})
    controller = random_controller(study, size=0.1)
    controller.expect_level(0.1)
    with torch.no_grad():
        if "psi" in controller.functions:
            controller.functions["psi"].level += 2.5
            controller.link_level += 1
    law, plant = numpy_law(controller()), model_of(study, None)
    scenarios = ScenarioModel(study, plant)
    *_, (_, last) = ClosedLoop(plant, law, scenarios.events).simulate(
        scenarios.of_validation([2]), 6000
    )

    need = last["d"].sum()
    if name == "platoon":
        need += np.dot(study.plant.rho, law.setpoint - np.array(study.plant.preferred_speed))
    weight, power = np.array(study.cost.weight), study.cost.power
    even = np.full(law.nodes, need / law.nodes)
    best = minimize(
        lambda w: (weight * w**power).sum() / (weight * even**power).sum(),
        even,
        constraints={"type": "eq", "fun": lambda w: w.sum() - need},
        bounds=None if law.limit is None else [(-limit, limit) for limit in law.limit],
        method="SLSQP",
        tol=1e-14,
    )
    np.testing.assert_allclose(last["y"], law.setpoint, atol=1e-5)
    np.testing.assert_allclose(last["w"][0], best.x, rtol=2e-3)


@pytest.mark.parametrize("variant", ["platoon", "platoon, dense"])
def test_stiffer_edges_push_that_much_harder_at_every_gap(variant):
    psi = numpy_law(case(variant)[2]()).edge_feedback.psi
    gaps = np.random.default_rng(0).normal(0, 0.05, (50, 19))
    np.testing.assert_allclose(psi.times(1.15)(NUMPY, gaps), 1.15 * psi(NUMPY, gaps), atol=1e-12)


@pytest.mark.parametrize("units", [1, 2, 20])
def test_the_least_gain_is_that_of_a_search(units):
    p = random_controller(load_study("platoon", {"controller.units": units}), 2.0)().p
    x = np.geomspace(1e-6, 1e7, 100_000)[:, None] * np.ones(20)
    sides = [
        (
            Curve(p.knots.detach().numpy(), p.slopes.detach().numpy())(NUMPY, side * x) / (side * x)
        ).min(axis=0)
        for side in (-1, 1)
    ]
    np.testing.assert_allclose(least_gain(p).detach(), np.mean(sides, axis=0), rtol=1e-2)
