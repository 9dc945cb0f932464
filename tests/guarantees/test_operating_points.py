import numpy as np
import pytest

from neuralpi.analysis import operating_point, plant_operating_point
from neuralpi.study.training import Training
from neuralpi.systems.law import Derivative, EdgeFeedback, SetpointFilter
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plant import ContinuousPlant
from neuralpi.systems.system import Port, prefixed
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.bounds import slope_bounds
from tests.guarantees.loops import StateSpace, bent_curves, built_in, pi

LOAD = np.linspace(-0.2, 0.6, 10)
TERMS = {
    "design 2": {},
    "bent": {"p": bent_curves(10, 1), "r": bent_curves(10, 2)},
    "asymmetric limits": {"limit": None, "lower": np.zeros(10), "upper": np.linspace(0.05, 1, 10)},
    "idle nodes": {"acts": np.arange(10.0) % 2},
    "droop": {"integrates": False, "consensus": None},
    "droop with a dead band": {"integrates": False, "dead_band": np.full(10, 0.01)},
    "every filter": {
        "rate_limit": np.full(10, 5.0),
        "measurement_pace": np.full(10, 0.8),
        "setpoint_filter": SetpointFilter(np.full(10, 0.3), np.full(10, 0.1)),
        "derivative": Derivative(bent_curves(10, 3), np.full(10, 0.5)),
        "initial_action": np.full(10, 0.1),
    },
}


class Tank(ContinuousPlant):
    def __init__(self):
        self.sample_time, self.inputs = 0.1, {"u": Port.at_nodes(1)}
        self.states = self.outputs = {"y": Port.at_nodes(1)}

    def initial_state(self, ops, inputs):
        return {"y": np.full(1, 0.01)}

    def observe(self, ops, state, inputs):
        return state

    def derivatives(self, ops, state, inputs):
        return {"y": inputs["u"] - 0.3 * ops.unary("sqrt", state["y"])}


@pytest.mark.parametrize("y_ref", [60.0, 60.05])
@pytest.mark.parametrize("terms", TERMS)
def test_the_loop_stays_at_its_operating_point(terms, y_ref):
    plant, law = built_in("ne39", model="detailed", **TERMS[terms])
    load = LOAD if y_ref == 60 else LOAD / 3 - 0.2
    point = operating_point(plant, law, {"d": load, "y_ref": y_ref})
    state = prefixed("plant", point.state) | prefixed("controller", point.controller)
    drawn = {"d": load, "y_ref": y_ref, "sample": np.zeros(1)}
    for _ in range(20):
        state, signals = ClosedLoop(plant, law).step(NUMPY, state, drawn)
    np.testing.assert_allclose(signals["y"], point.outputs["y"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(signals["u"], point.inputs["u"], atol=1e-6)
    assert point.at_setpoint == law.integrates


def test_design_1_rests_where_a_run_ends():
    plant, law = built_in("ne39", {"controller.design": 1}, r=bent_curves(10, 2), limit=None)
    *_, (_, signals) = ClosedLoop(plant, law).simulate({"d": LOAD}, 2500)
    point = operating_point(plant, law, {"d": LOAD})
    np.testing.assert_allclose(point.inputs["u"], signals["u"], atol=2e-3)


def test_droop_leaves_the_error_of_the_textbook():
    plant, law = built_in("ne39", integrates=False)
    stiffness = 10 * 20 + plant.inputs["damping"].default.sum()
    point = operating_point(plant, law, {"d": LOAD})
    np.testing.assert_allclose(60 - point.outputs["y"], LOAD.sum() / stiffness, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_platoon_rests_only_if_its_edges_can_pass_the_need_on(seed):
    plant, _ = built_in("platoon", {"controller.edge_feedback": "tanh"})
    for limit, rests in ((5.0, True), (0.05, False)):
        edges = EdgeFeedback(plant.graph, 2.0, bent_curves(19, seed), limit)
        terms = {"edge_feedback": edges, "r": bent_curves(20, seed + 9)}
        point = operating_point(*built_in("platoon", {"controller.edge_feedback": "tanh"}, **terms))
        assert bool(point and point.at_setpoint) == rests


def test_a_tank_takes_the_inflow_of_its_closed_form():
    assert plant_operating_point(Tank(), 4.0).inputs["u"] == pytest.approx(0.6)
    assert plant_operating_point(Tank(), -1.0) is None
    held_back = operating_point(Tank(), pi(1, 0.2, 0.1, 4.0, limit=np.array([0.3])))
    assert held_back.saturated
    assert held_back.outputs["y"] == pytest.approx(1.0)


def test_slope_caps_are_those_of_the_set_point():
    class Valve(Tank):
        def derivatives(self, ops, state, inputs):
            return {"y": (1 + state["y"]) * inputs["u"] - state["y"]}

    low, high = (slope_bounds(Valve(), level, Training(), 1, 400).p_cap for level in (0.0, 3.0))
    assert low / high == pytest.approx(4, rel=0.1)


def test_each_machine_meets_its_own_need_at_a_set_point():
    plant, _ = built_in("ne39")
    point = plant_operating_point(plant, 60.1, {"d": LOAD})
    need = LOAD + 0.1 * plant.inputs["damping"].default
    np.testing.assert_allclose(point.inputs["u"], need, atol=1e-3)
    assert plant_operating_point(plant, np.linspace(60, 60.1, 10)) is None


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_units_do_not_matter(unit):
    plant = StateSpace([[-1, 1 / unit], [0, -3]], [[0], [3]], [[1, 0]], 0.05)
    assert plant_operating_point(plant, 2.0).inputs["u"] == pytest.approx(2 * unit)
    point = operating_point(plant, pi(unit, unit, 0.05, 2.0))
    assert point.inputs["u"] == pytest.approx(2 * unit)
