import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from neuralpi import InputError, load_study
from neuralpi.analysis import assess, check_equilibrium
from neuralpi.analysis.existence import _least_gap_force, find_obstacle
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.plants import native_model
from neuralpi.systems.untrained import untrained_law
from tests.guarantees.loops import GAINS, StateSpace

SHORT = {"validation.duration": 6}
STABLE = "The sampled loop is stable at the equilibrium"
EXISTS = "An equilibrium exists within the limits"


def guarantees(study, plant=None, delay=0, **terms):
    plant = plant or native_model(study)
    law = replace(untrained_law(study, plant.nodes), **terms)
    return {g.name: g for g in assess(study, law, plant, delay)}


def statuses(name, overrides, **terms):
    found = guarantees(load_study(name, GAINS | SHORT | overrides), **terms)
    return {name: g.status for name, g in found.items()}


def obstacle(name, overrides=None, **terms):
    study = load_study(name, overrides)
    law = replace(untrained_law(study, study.plant.nodes), **terms)
    return find_obstacle(ScenarioModel(study, native_model(study)), law)


def of_own_plant(tmp_path, a, b, c, **keys):
    (tmp_path / "unused.fmu").touch()
    controller = {"kind": "linear", "sample_time": 0.02, "setpoint": 1.0, "kp": 1, "ki": 1}
    plant = {"kind": "fmu", "file": str(tmp_path / "unused.fmu")}
    study = load_study({"format": 1, "plant": plant, "controller": controller | keys})
    return guarantees(study, StateSpace(a, b, c, 0.02, substeps=1))


@pytest.mark.parametrize("design", [1, 2])
def test_everything_holds_for_a_sound_controller(design):
    assert set(statuses("ne39", {"controller.design": design}).values()) == {"holds"}


@pytest.mark.parametrize(
    ("overrides", "failing"),
    [
        ({"plant.damping": 0}, "Nodes are strictly passive"),
        ({"plant.actuator_lag": 0.02}, "Nodes are strictly passive"),
        ({"controller.kp": -1}, "p is increasing"),
        ({"controller.kp": 200}, "The sampled loop is stable at the equilibrium"),
        ({"controller.kp": 100}, "Delay margin"),
        ({"controller.kp": 1, "controller.ki": 3000}, "The Lyapunov function falls"),
        ({"controller.limit": 0.2}, "An equilibrium exists within the limits"),
        ({"plant.angle": [0] * 9 + [1.7]}, "Edges are increasing"),
    ],
)
def test_each_guarantee_can_fail(overrides, failing):
    assert statuses("ne39", overrides)[failing] == "fails"


def test_unknown_weights_are_not_checkable():
    found = {
        g.name: g.status for g in assess(load_study("ne39"), None, native_model(load_study("ne39")))
    }
    assert found["Functions are increasing"] == found["Gain margin"] == "not checkable"


def test_an_edge_limit_below_the_need_is_refused_with_that_need():
    study = load_study("platoon")
    plant, weight = study.plant, np.array(study.cost.weight)
    need = np.array(plant.rho) * (5.2 - np.array(plant.preferred_speed))
    force = np.abs(np.cumsum(need.sum() / weight / (1 / weight).sum() - need)).max()
    check_equilibrium(load_study(study, {"controller.edge_limit": 1.01 * force}))
    with pytest.raises(InputError, match=re.escape(f"edge action of {force:.3g}")) as refusal:
        check_equilibrium(load_study(study, {"controller.edge_limit": 0.99 * force}))
    assert str(refusal.value).startswith("controller.edge_limit")


def test_lines_too_weak_for_the_load_are_refused():
    weak = [[i, i + 1, 0.05] for i in range(1, 10)]
    with pytest.raises(InputError, match="within ±90°"):
        check_equilibrium(load_study("ne39", {"plant.lines": weak}))


@pytest.mark.parametrize("seed", range(5))
def test_least_gap_force_matches_a_linear_programme(seed):
    need, limit = np.random.default_rng(seed).normal(size=8), np.full(8, 0.8)
    sums, ones = np.tril(np.ones((7, 8))), np.ones((7, 1))
    best = linprog(
        np.eye(9)[8],
        A_ub=np.block([[sums, -ones], [-sums, -ones]]),
        b_ub=np.concatenate([sums @ need, -sums @ need]),
        A_eq=[[1] * 8 + [0]],
        b_eq=[need.sum()],
        bounds=[(-0.8, 0.8)] * 8 + [(0, None)],
    )
    assert _least_gap_force(need[None], -limit, limit)[0] == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("side", [-1, 1])
def test_each_side_of_the_range_must_cover_the_need(side):
    wide, narrow = np.full(10, 5.0), np.full(10, 0.1)
    lower, upper = (-narrow, wide) if side < 0 else (-wide, narrow)
    found = obstacle("ne39", limit=None, lower=lower, upper=upper)
    assert f"the {'lower' if side < 0 else 'upper'} limits sum to {side}." in found
    assert obstacle("ne39", limit=None, lower=-wide, upper=None) is None
    assert obstacle("ne39", limit=None, lower=lower, upper=upper, integrates=False) is None


def test_nodes_that_do_not_act_supply_nothing():
    assert obstacle("ne39", {"controller.limit": 2.0}, acts=np.arange(10.0) % 2) is None
    assert "limits sum to 2." in obstacle("ne39", {"controller.limit": 2.0}, acts=np.eye(10)[0])
    assert "node 3 does not act" in obstacle("platoon", acts=1 - np.eye(20)[2])


def test_droop_needs_damping_or_enough_action():
    weak = {"controller.limit": 0.1, "plant.damping": 0.0}
    assert obstacle("ne39", weak, integrates=False).startswith("controller.limit")
    found = guarantees(load_study("ne39", GAINS | SHORT), integrates=False, consensus=None)
    assert {g.status for g in found.values()} == {"holds"}
    assert "of the set point" in found[EXISTS].detail and "r is increasing" not in found


def test_a_network_cannot_rest_at_different_set_points():
    with pytest.raises(InputError, match="set points differ"):
        check_equilibrium(load_study("ne39", {"controller.setpoint": [60.0] * 9 + [60.1]}))


def test_one_machine_has_the_closed_form_radius():
    plant = {"kind": "grid", "inertia": [2.0], "damping": 0.0, "lines": []}
    controller = {"kind": "linear", "sample_time": 0.1, "setpoint": 60, "kp": 3.0, "ki": 5.0}
    found = guarantees(load_study({"format": 1, "plant": plant, "controller": controller}))
    step = [[1 - 0.1 * 3 / 2, 0.1 * 5 / 2], [-0.1, 1]]
    radius = found[STABLE].values["spectral_radius"]
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(step)).max())
    assert found["Nodes are strictly passive"].status == "fails"


def test_a_given_delay_is_taken_from_the_margin():
    study = load_study("ne39", GAINS | SHORT)
    plain, late = (guarantees(study, delay=d)["Delay margin"].values for d in (0, 2))
    assert late["seconds"] == pytest.approx(plain["seconds"] - 0.02, rel=1e-3)
    assert late["samples"] == plain["samples"] - 2 == int(late["seconds"] / 0.01)
    assert guarantees(study, delay=plain["samples"] + 1)[STABLE].status == "fails"


def test_any_passive_plant_gets_every_guarantee(tmp_path):
    # Two masses on a spring, with dampers of 0.5 and 0.8.
    a, b = [[-0.5, 0, -4], [0, -0.4, 2], [1, -1, 0]], [[1, 0], [0, 0.5], [0, 0]]
    found = of_own_plant(tmp_path, a, b, np.eye(2, 3), design=2, communication=[[1, 2]])
    assert {g.status for g in found.values()} == {"holds"}
    assert found["Nodes are strictly passive"].values["least_damping"] == pytest.approx(0.5, 0.15)


def test_a_plant_with_two_lags_is_not_passive_and_still_has_margins(tmp_path):
    found = of_own_plant(tmp_path, [[-1, 1], [0, -5]], [[0], [5]], [[1, 0]])
    assert found["Nodes are strictly passive"].status == "fails"
    assert found["The Lyapunov function falls"].status == "not checkable"
    assert found["Phase margin"].values["degrees"] == pytest.approx(78.3, abs=1)  # of 5/s(s + 5)


def test_links_between_uncoupled_nodes_pull_them_off_their_set_points(tmp_path):
    tanks = np.diag([-1, -3]), np.eye(2), np.eye(2)
    assert {g.status for g in of_own_plant(tmp_path, *tanks).values()} == {"holds"}
    linked = of_own_plant(tmp_path, *tanks, design=2, communication=[[1, 2]])
    assert linked["Graphs are connected"].status == linked[EXISTS].status == "fails"
