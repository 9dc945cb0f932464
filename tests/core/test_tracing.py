"""Traces, their derivatives and their random numbers."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_array

from neuralpi.common.graphs import Graph
from neuralpi.tracing.centering import centred
from neuralpi.tracing.derivatives import ENTRYWISE, vjp
from neuralpi.tracing.jacobian import jacobian
from neuralpi.tracing.ops import BINARY, NUMPY, UNARY
from neuralpi.tracing.random import RandomDraw
from neuralpi.tracing.symbols import ARITHMETIC
from neuralpi.tracing.trace import Trace, trace

TRIANGLE = Graph.from_pairs(3, [(1, 2), (3, 2), (1, 3)])
FORMULAS = {
    **{name: lambda ops, a, b, name=name: ops.unary(name, a * b) for name in UNARY},
    **{name: lambda ops, a, b, name=name: ops.binary(name, a, b) for name in BINARY},
    "arithmetic": lambda ops, a, b: (1 - a) / b**3 - (-a) * 2 / (b + 1),
    "choice": lambda ops, a, b: ops.where_positive(a - b, a * a, b),
    "broadcast": lambda ops, a, b: a * ops.total(b) + ops.mean(a),
    "entries": lambda ops, a, b: ops.concatenate([ops.take(a, [2, 2]), np.ones(1), b]),
    "edges": lambda ops, a, b: ops.outflow(TRIANGLE, b * ops.differences(TRIANGLE, a)),
    "neighbours": lambda ops, a, b: ops.neighbours(TRIANGLE, b, a),
}
POINT = {"a": np.array([0.3, 0.8, 0.55]), "b": np.array([0.6, 0.2, 0.9])}


def test_every_operation_has_a_derivative():
    assert {*UNARY, *BINARY, *ARITHMETIC} <= ENTRYWISE.keys()


@pytest.mark.parametrize("most_dense", [0, 6])
@pytest.mark.parametrize("name", FORMULAS)
def test_the_trace_and_both_its_derivatives_are_those_of_numpy(name, most_dense, monkeypatch):
    monkeypatch.setattr("neuralpi.tracing.jacobian._MOST_DENSE_COLUMNS", most_dense)
    formula = FORMULAS[name]
    traced = trace(lambda ops, x: {"f": formula(ops, **x)}, {"a": 3, "b": 3})
    value, slopes = jacobian(traced, POINT, ["a", "b"])
    np.testing.assert_allclose(value["f"], formula(NUMPY, **POINT), rtol=1e-14)
    nudged = np.concatenate(list(POINT.values())) + 1e-6 * np.r_[np.eye(6), -np.eye(6)]
    above, below = np.split(formula(NUMPY, *np.hsplit(nudged, 2)), 2)
    expected = (above - below).T / 2e-6
    np.testing.assert_allclose(csr_array(slopes).toarray(), expected, rtol=1e-6, atol=1e-8)
    seed = np.arange(1.0, len(expected) + 1)
    found = vjp({traced.outputs["f"]: seed}, traced.inputs.values())
    gradients = Trace({key: found.get(x, [np.zeros(3)])[0] for key, x in traced.inputs.items()})
    by_input = gradients.evaluate(NUMPY, POINT)
    np.testing.assert_allclose(np.r_[by_input["a"], by_input["b"]], seed @ expected, atol=1e-6)


def test_a_state_counted_from_its_origin_keeps_its_digits_in_float32():
    def step(ops, x):
        y = 60 + 0.5 * (x["y"] - 60) + x["u"]
        return {"y": y, "e": ops.unary("abs", 60 - y)}

    shifted = centred(trace(step, {"y": 1, "u": 1}), {"y": np.array([60.0])})
    single = {"y": np.float32([2e-7]), "u": np.float32([1e-8])}
    found = shifted.evaluate(NUMPY, single, lambda node: node.data.astype(np.float32))
    assert found["e"].dtype == np.float32
    np.testing.assert_allclose([found["y"], found["e"]], 1.1e-7, rtol=1e-6)


def test_random_numbers_have_their_distribution_and_are_independent():
    seeds, samples = np.arange(50)[:, None, None], np.arange(400)[:, None]
    uniform, normal, other = (
        NUMPY.random(RandomDraw(kind, 5, purpose), seeds, samples)
        for kind, purpose in (("uniform", "a"), ("normal", "b"), ("normal", "c"))
    )
    assert stats.kstest(uniform.ravel(), "uniform").statistic < 0.005
    assert stats.kstest(normal.ravel(), "norm").statistic < 0.012
    assert normal.std() == pytest.approx(1, abs=0.01)
    for neighbour in (other, *(np.roll(normal, 1, axis) for axis in range(3))):
        assert abs(np.mean(normal * neighbour)) < 0.012
