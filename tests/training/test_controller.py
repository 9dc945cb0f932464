from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from neuralpi import load_study
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import FLOORS, least_gain
from neuralpi.training.plants import model_of
from neuralpi.training.tensors import TORCH, to_numpy, to_torch
from tests.training.cases import case, random_controller

SIZES = [0.1, 3.0, 1e3, 1e300]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", ["ne39", "platoon"])
@pytest.mark.parametrize("kind", ["neural", "linear"])
def test_networks_increase_through_zero_within_their_bounds(kind, name, size):
    controller = random_controller(load_study(name, {"controller.kind": kind}), size)
    law = to_numpy(controller())
    curves = {"p": (law.p, controller.p_cap), "r": (law.r, controller.r_cap)}
    if law.edge_feedback:
        brake = (controller.p_cap + controller.damping) / controller.latency
        curves["psi"] = law.edge_feedback.psi, (brake[1:] + brake[:-1]) / 4
    for curve, cap in curves.values():
        x = np.linspace(-1.5, 1.5, 401)[:, None] ** 3 * (curve.knots[:, -1] + 1e-3)
        values = TORCH.curve(to_torch(curve), torch.tensor(x)).numpy()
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
    law = to_numpy(random_controller(load_study(name), size)())
    consensus, incidence = law.consensus, law.consensus.links.incidence.toarray()
    root = consensus.scale * np.sqrt(law.r.slopes.max(axis=1))
    pace = law.sample_time * root[:, None] * (incidence * consensus.gain) @ incidence.T * root
    assert (consensus.gain > 0).all()
    assert np.linalg.eigvalsh(pace).max() < 2


@pytest.mark.parametrize(("delay", "lag"), [(0, 0.0), (1, 0.0), (4, 0.0), (1, 0.2)])
def test_the_cap_times_the_margin_is_where_a_node_starts_to_oscillate(delay, lag):
    study = load_study("platoon", {"training.delay": delay, "plant.actuator_lag": lag})
    model = model_of(study, None)
    ultimate = slope_bounds(study, model).p_cap * study.training.gain_margin
    network = replace(model.sampled, rest_output=np.zeros(20))
    state = Network.of(study.plant).initial_state(2, np.ones((2, 20)))
    seen = [state.y] * (delay + 1)
    for _ in range(2500):
        state = network.step(NUMPY, state, -ultimate * [[0.95], [1.05]] * seen[-1 - delay], 0.0)
        seen.append(state.y)
    below, above = np.abs(seen[-100:]).max(axis=0)
    assert below.max() < 0.5 < 2 < above.min()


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
    law, network = to_numpy(controller()), Network.of(study.plant)
    scenario = validation_scenarios(study, law.nodes, [2])
    sampled = network.sampled(law.sample_time)
    state, s = network.initial_state(1, scenario.initial_output), np.zeros((1, law.nodes))
    for _ in range(6000):
        u, w, s = law.step(NUMPY, state.y, law.setpoint, s, state.eta)
        state = sampled.step(NUMPY, state, u, scenario.load)

    need = network.need(law.setpoint, scenario.load).sum()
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
    np.testing.assert_allclose(state.y, law.setpoint, atol=1e-5)
    np.testing.assert_allclose(w[0], best.x, rtol=2e-3)


@pytest.mark.parametrize("variant", ["platoon", "platoon, dense"])
def test_stiffer_edges_push_that_much_harder_at_every_gap(variant):
    psi = to_numpy(case(variant)[2]()).edge_feedback.psi
    gaps = np.random.default_rng(0).normal(0, 0.05, (50, 19))
    np.testing.assert_allclose(psi.times(1.15)(NUMPY, gaps), 1.15 * psi(NUMPY, gaps), atol=1e-12)


@pytest.mark.parametrize("units", [1, 2, 20])
def test_the_least_gain_is_that_of_a_search(units):
    p = random_controller(load_study("platoon", {"controller.units": units}), 2.0)().p
    x = np.geomspace(1e-6, 1e7, 100_000)[:, None] * np.ones(20)
    sides = [(to_numpy(p)(NUMPY, side * x) / (side * x)).min(axis=0) for side in (-1, 1)]
    np.testing.assert_allclose(least_gain(p).detach(), np.mean(sides, axis=0), rtol=1e-2)
