"""The closed loop and its figures, against calculations that share no code with them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.cosim.studies import GRID, PLATOON, drive_by_hand, drive_study
from tests.scenarios.stored_draws import validation_scenarios


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_loop_has_the_delay_asked_for_and_no_other(bench, drive_fmu, delay):
    trace = bench(drive_study(drive_fmu, stress={"delay": delay})).run(1).trace
    w, tau = drive_by_hand(400, delay)
    assert trace.time.tolist() == [sample / 100 for sample in range(401)]
    np.testing.assert_allclose(trace.y[:, 0], w, atol=1e-8, rtol=0)
    np.testing.assert_allclose(trace.u[:, 0], tau, atol=1e-7, rtol=0)


def test_streamed_figures_of_the_grid_are_those_of_its_trace(bench):
    simulation = bench("ne39", GRID)
    outcome = simulation.run(2)
    (row,), trace = outcome.rows, outcome.trace
    weight, error = np.array(simulation.job.study.cost.weight), np.abs(trace.y - 60)
    cost = (
        error[1:401].max(0).sum() + 0.05 * error[1:401].sum() + (weight * trace.w[:400] ** 4).sum()
    )
    assert row["transient_cost"] == pytest.approx(cost, rel=1e-12)
    assert row["deviation"] == error.max()
    assert row["final_error"] == error[-61:].max()
    assert row["final_chatter"] == np.abs(np.diff(trace.u, axis=0))[-61:].max()
    assert row["steady_cost"] == pytest.approx(weight @ trace.w[-61:].mean(0) ** 4, rel=1e-12)
    assert row["limit_use"] == (np.abs(trace.w) / simulation.job.study.controller.limit).max()
    assert outcome.node_deviation.tolist() == error.max(0).tolist()
    marginal = 4 * weight * trace.w**3
    for band, values in zip(outcome.bands, (trace.y, trace.w, marginal), strict=True):
        assert (band[0].min(), band[1].max()) == pytest.approx((values.min(), values.max()))


def test_streamed_figures_of_the_platoon_are_those_of_its_trace(bench):
    simulation = bench("platoon", PLATOON)
    outcome = simulation.run(3)
    (row,), trace = outcome.rows, outcome.trace
    cost = (
        np.abs(trace.y[1:301] - 5.2).sum()
        + (simulation.job.study.cost.weight * trace.w[:300] ** 2).sum()
    )
    assert row["transient_cost"] == pytest.approx(cost, rel=1e-12)
    assert row["least_gap"] == trace.eta.min() < 2
    assert row["limit_use"] == pytest.approx(np.abs(np.tanh(trace.eta - 2)).max() / 5)


def test_the_optimum_is_for_the_true_need_and_keeps_the_limits(bench):
    limit = [0.02] * 5 + [1.0] * 5
    # So short that the actions are far from their sum in steady state.
    simulation = bench("ne39", GRID | {"controller.limit": limit, "validation.duration": 0.6})
    weight = np.array(simulation.job.study.cost.weight)
    need = validation_scenarios(simulation.job.study, 10, [2]).load.sum()
    best = minimize(
        lambda w: 1e4 * weight @ w**4,
        np.zeros(10),
        bounds=[(-each, each) for each in limit],
        constraints={"type": "eq", "fun": lambda w: w.sum() - need},
        tol=1e-14,
    )
    assert np.abs(best.x[:5]) == pytest.approx(0.02)
    assert simulation.run(2).rows[0]["optimal_cost"] == pytest.approx(best.fun / 1e4, rel=1e-6)


def test_a_scenario_alone_is_the_same_as_among_others_under_every_stress(bench):
    stress = {
        "parameter_spread": 0.2,
        "line_outages": 2,
        "noise": 1e-3,
        "delay": 1,
        "message_loss": 0.3,
        "lost_links": 2,
        "failed_actuators": 1,
    }
    simulation = bench("ne39", GRID | {"validation.duration": 2.0, "validation.stress": stress})
    together = simulation.run(1, 2, 3, 4).rows
    assert simulation.run(3).rows == [together[2]]
    assert len({row["transient_cost"] for row in together}) == 4
