"""What events do and what is drawn for them, on the native models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from neuralpi import InputError, load_study
from neuralpi.common.graphs import Graph, pieces
from neuralpi.scenarios.draws import random_stream
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.scenarios.outages import first_spare, loop_labels
from neuralpi.scenarios.wording import scenario_columns
from neuralpi.systems.plants import native_model
from neuralpi.tracing.ops import NUMPY
from neuralpi.tracing.trace import trace
from tests.scenarios.stored_draws import validation_scenarios

LINES = [[1, 2, 3.0], [2, 3, 2.0], [1, 3, 1.0], [3, 4, 2.5]]
SAMPLES = np.arange(100)


def model(*events, **keys):
    study = {
        "format": 1,
        "plant": {"kind": "grid", "inertia": [1, 2, 3, 4], "damping": 0.5, "lines": LINES},
        "controller": {
            "sample_time": 0.01,
            "setpoint": 60,
            "communication": [r[:2] for r in LINES],
        },
        "events": list(events),
    }
    study = load_study(study, keys)
    return ScenarioModel(study, native_model(study))


def course(scenarios, port, numbers=(1,)):
    """[samples, scenarios, entries]"""
    drawn, rows = scenarios.of_validation(numbers), np.zeros((len(numbers), 1))
    return np.array([scenarios.at(drawn, sample)[port] + rows for sample in SAMPLES])


def test_steps_ramps_and_pulses_of_the_set_point():
    step = {"kind": "setpoint", "time": 0.57, "size": 2, "duration": 0.1}
    ramp = {"kind": "setpoint", "time": 0.2, "size": -1, "ramp": 0.4}
    expected = 60 + 2 * ((SAMPLES >= 57) & (SAMPLES < 67)) - np.clip((SAMPLES - 20) / 40, 0, 1)
    assert_allclose(course(model(step, ramp), "y_ref")[:, 0, 0], expected, rtol=1e-15)


def test_events_act_in_the_order_of_their_times_and_failures_last():
    def on_b(time, **keys):
        return {"kind": "parameter", "variable": "b[1]", "time": time} | keys

    outage = {"kind": "outage", "lines": [[2, 1]], "time": 0.5, "duration": 0.2}
    events = on_b(0.6, size=1), on_b(0.3, factor=2), outage, on_b(0.2, value=5), on_b(0.1, size=1)
    b = course(model(*events), "b")[:, 0]
    assert b[::10, 0].tolist() == [3, 4, 5, 10, 10, 0, 0, 11, 11, 11]
    assert (b[:, 1:] == [2, 1, 2.5]).all()


def test_a_trajectory_for_each_node_counts_from_the_events_time(tmp_path):
    (tmp_path / "path.csv").write_text("time,a,b\n0,1,5\n0.2,3,5\n0.2,0,7\n")
    event = {"kind": "setpoint", "file": str(tmp_path / "path.csv"), "column": ["a", "b"]}
    scenarios = model(event | {"nodes": [4, 2], "time": 0.3}, **{"controller.setpoint": [9] * 4})
    y_ref = course(scenarios, "y_ref")[:, 0]
    assert (y_ref[:30] == 9).all() and (y_ref[:, [0, 2]] == 9).all()
    assert_allclose(y_ref[30:, 3], [*np.linspace(1, 2.9, 20), *[0] * 50])
    assert y_ref[30:, 1].tolist() == [5] * 20 + [7] * 50
    assert scenarios.last_change(scenarios.of_validation([1])).item() == 50


def test_times_sizes_and_places_have_their_distributions():
    drawn_keys = {"time": {"uniform": [0.2, 0.6]}, "size": {"normal": [5, 0.5]}, "count": [1, 2]}
    scenarios = model({"kind": "load", "nodes": [1, 3, 4]} | drawn_keys)
    drawn = scenarios.draw(4000, np.random.default_rng(0))
    loads = scenarios.at(drawn)["d"]
    assert stats.kstest(loads[loads != 0], stats.norm(5, 0.5).cdf).pvalue > 0.01
    assert_allclose((loads != 0).mean(axis=0), [0.5, 0, 0.5, 0.5], atol=0.03)
    assert set((loads != 0).sum(axis=1)) == {1, 2}
    begun = [scenarios.at(drawn, sample)["d"].any(axis=1).mean() for sample in (20, 30, 50, 60)]
    assert_allclose(begun, [0, 0.25, 0.75, 1], atol=0.03)


@pytest.mark.parametrize(
    ("size", "law"),
    [({"normal": [1, 2]}, stats.norm(1, 2)), ({"uniform": [1, 3]}, stats.uniform(1, 2))],
)
def test_a_repeated_draw_holds_for_its_interval(size, law):
    event = {"kind": "load", "size": size, "interval": 0.03, "time": 0.1}
    loads = course(model(event), "d", range(1, 31))
    assert not loads[:10].any()
    assert np.array_equal(loads[10:], np.repeat(loads[10::3], 3, axis=0))
    assert stats.kstest(loads[10::3].ravel(), law.cdf).pvalue > 0.01


def test_the_short_spelling_draws_what_stored_runs_drew():
    keys = {"scenarios": {"load_step": [1, 0, 2, 3], "initial_output": [59, 61]}}
    scenarios = model({"kind": "actuator_failure"}, **keys)
    stored = validation_scenarios(scenarios.study, 4, range(1, 30))
    found = scenarios.at(scenarios.of_validation(range(1, 30)))
    assert np.array_equal(found["d"], stored.load)
    assert np.array_equal(found["y_start"], stored.initial_output)


def test_scenarios_depend_on_seed_and_number_alone_and_differ_from_training():
    scenarios, reseeded = (model(**{"scenarios.load_step": 1.0, "seed": seed}) for seed in (0, 1))
    together = scenarios.at(scenarios.of_validation(range(1, 301)))["d"]
    assert (scenarios.at(scenarios.of_validation([17]))["d"] == together[16]).all()
    assert set((together != 0).sum(axis=1)) == {1, 2, 3}
    assert 0.99 < np.abs(together).max() <= 1
    training = scenarios.draw(300, random_stream(0, "training", 17))
    for other in (training, reseeded.of_validation([17])):
        assert np.intersect1d(scenarios.at(other)["d"], together).tolist() == [0]


CASES = [
    {"name": "light", "parameters": {"inertia": 0.5, "damping[2]": {"uniform": [1, 2]}}},
    {"name": "a", "setpoint": 50, "events": [{"kind": "outage", "lines": 1, "time": 0.1}]},
    {"name": "b", "events": [{"kind": "outage", "lines": [3, 4], "time": 0.3, "duration": 0.1}]},
]


def test_each_case_has_its_own_parameters_and_events_in_one_effect():
    scenarios = model(cases=CASES)
    assert len(scenarios.plan.effects) == 1
    b = course(scenarios, "b", [4, 2, 6])
    assert (b[:, 0] == [3, 2, 1, 2.5]).all()
    assert np.array_equal(b[:, 1] == 0, (SAMPLES >= 10)[:, None] & [True, False, False, False])
    assert np.array_equal(b[:, 2] == 0, (SAMPLES // 10 == 3)[:, None] & [False, False, True, True])
    drawn = scenarios.of_validation([4, 2, 6])
    assert drawn["inertia"].tolist() == [[0.5] * 4, [1, 2, 3, 4], [1, 2, 3, 4]]
    assert 1 < drawn["damping"][0, 1] < 2 and drawn["y_ref"].ravel().tolist() == [60, 50, 60]
    assert scenarios.last_change(drawn).ravel().tolist() == [0, 10, 40]


def test_the_table_lists_no_draw_that_a_later_value_replaced():
    parameters = {"inertia": {"uniform": [1, 2]}, "inertia[2]": 7}
    scenarios = model(cases=[{"name": "a", "parameters": parameters}])
    columns, ran = scenario_columns(scenarios.plan, [1]), scenarios.of_validation([1])["inertia"]
    listed = [columns[f"drawn.parameter inertia.inertia[{node}]"][0] for node in (1, 2, 3, 4)]
    assert_allclose(listed, np.where(ran[0] == 7, np.nan, ran[0]))


def test_training_sees_every_case_even_in_batches_that_are_too_small():
    scenarios, random = model(cases=CASES), np.random.default_rng(1)
    assert np.bincount(scenarios.draw(9, random)["case"].ravel().astype(int)).tolist() == [3] * 3
    assert {scenarios.draw(1, random)["case"].item() for _ in range(30)} == {0, 1, 2}


def test_a_trace_of_the_events_gives_what_numpy_does(tmp_path):
    (tmp_path / "load.csv").write_text("time,load\n0,0\n1,2\n")
    scenarios = model(
        {"kind": "load", "file": str(tmp_path / "load.csv"), "count": 2},
        {"kind": "load", "size": {"normal": [0, 1]}, "interval": 0.1},
        {"kind": "setpoint", "value": 3, "ramp": 0.5, "time": {"uniform": [0, 0.4]}},
        {"kind": "link_failure", "time": 0.2},
        cases=CASES,
    )
    drawn = scenarios.draw(6, np.random.default_rng(0))

    def events(ops, signals):
        values = {name: signals.get(name, x) for name, x in scenarios.plan.defaults.items()}
        return scenarios.events(ops, signals["sample"], signals, values)

    traced = trace(events, {name: x.shape[1] for name, x in drawn.items()} | {"sample": 1})
    found = traced.evaluate(NUMPY, drawn | {"sample": np.full(1, 35.0)})
    assert found.keys() == {"d", "y_ref", "link_up", "b"}
    for name, values in found.items():
        assert_allclose(values, scenarios.at(drawn, 35)[name], rtol=1e-14)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(2, 9), st.integers(1, 24), st.integers(1, 20), st.integers(0, 999))
def test_drawn_lines_are_the_first_whose_loss_splits_nothing(nodes, lines, count, seed):
    random = np.random.default_rng(seed)
    ends = [(random.choice(nodes, 2, replace=False) + 1).tolist() for _ in range(lines)]
    orders = np.array([random.permutation(lines) for _ in range(3)])
    found = first_spare(loop_labels(Graph.from_pairs(nodes, ends), count), orders, count)
    for order, chosen in zip(orders, found, strict=True):
        out = []
        for line in order:
            left = [pair for index, pair in enumerate(ends) if index not in (*out, line)]
            if len(out) < count and len(pieces(nodes, left)) == len(pieces(nodes, ends)):
                out.append(line)
        assert np.flatnonzero(chosen).tolist() == sorted(out)


def test_a_warm_up_reaches_the_state_of_the_closed_form():
    plant = {"kind": "platoon", "vehicles": 2, "preferred_speed": [5, 6], "rho": 2}
    keys = {"plant": plant, "controller.communication": None, "controller.initial_action": [3, 1]}
    cases = [{"name": "slow"}, {"name": "quick", "parameters": {"kappa": 2}}]
    scenarios = model({"kind": "load", "size": 1}, cases=cases, scenarios={"warm_up": 1}, **keys)
    risen = 1 - np.exp([[-1], [-2], [-1]])
    assert_allclose(scenarios.of_validation([1, 2, 3])["warm.y"], [5, 6] + risen * [1, 0])


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"kind": "setpoint"}, "has no size"),
        ({"kind": "setpoint", "size": 1, "value": 2}, "has size and value"),
        ({"kind": "setpoint", "size": 1, "nodes": [2]}, "controller.setpoint as a list of 4"),
        ({"kind": "setpoint", "size": 1, "interval": 1}, "nothing to draw"),
        ({"kind": "outage", "size": 1}, "takes no size"),
        ({"kind": "outage", "lines": [[1, 4]]}, "none joins 1 and 4"),
        ({"kind": "outage", "lines": [1, [1, 2]]}, "names line 1-2 twice"),
        ({"kind": "outage", "count": 2}, "more than the 1 lines that can trip"),
        ({"kind": "load", "size": [1, 2]}, "2 entries for 4 places"),
        ({"kind": "load", "size": 1, "nodes": 5}, "no number 5"),
        ({"kind": "load", "size": 1, "count": 5}, "more than the 4"),
        ({"kind": "load", "size": 1, "ramp": 2, "duration": 1}, "before its ramp"),
        ({"kind": "load", "factor": 2}, "counts from zero"),
        ({"kind": "parameter", "size": 1}, "names no variable"),
        ({"kind": "parameter", "size": 1, "variable": "inertai"}, "Did you mean 'inertia'"),
        ({"kind": "parameter", "size": 1, "variable": "angle"}, "only at the start"),
        ({"kind": "trip"}, "Give the lost power as a load"),
    ],
)
def test_what_cannot_be_done_is_refused(event, words):
    with pytest.raises(InputError, match=rf"events\[1\].*{words}"):
        model(event).of_validation([1])
