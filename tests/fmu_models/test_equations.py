"""The equations that training takes from a model, against the model's FMU and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from fmu_models._modelica.flattening import flatten
from fmu_models._modelica.lookup import find_model
from fmu_models._modelica.parsing import parse
from fmu_models.equations import Boundary, Reading, Source, equations_of
from neuralpi.systems.linear import linearize
from neuralpi.systems.plants.equations import EquationPlant, Method
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import NUMPY
from tests.fmu_models.random_models import random_models
from tests.fmu_models.running import build, running


def plant_of(text, outputs, inputs=None, sample_time=0.1, method=None, model="M"):
    """Each input replaces one variable, and has a default."""
    inputs = inputs or {}
    boundary = Boundary(
        {name: Port(1, default=value) for name, value in inputs.items()},
        {"y": Port(len(outputs))},
        {"y": [Reading(name) for name in outputs]},
        dict.fromkeys(inputs, 0.0),
        {name: [Source(name, 0)] for name in inputs},
    )
    equations = equations_of(flatten(find_model(parse(text, "m.mo"), model), {}), boundary)
    return EquationPlant(equations, sample_time, method or Method())


def response(plant, samples, start=None, later=None):
    inputs = plant.completed(NUMPY, {k: np.array([[x]]) for k, x in (start or {}).items()})
    state, rows = plant.initial_state(NUMPY, inputs), []
    inputs |= {k: np.array([[x]]) for k, x in (later or {}).items()}
    for _ in range(samples + 1):
        state, outputs = plant.step(NUMPY, state, inputs)
        rows.append(np.ravel(outputs["y"]))
    return np.array(rows)


def test_random_models_have_the_values_and_rates_of_their_fmu(tmp_path):
    text = random_models(range(12))
    with running(build(tmp_path, text, "All")) as fmu:
        changed = {f"m{k}.p0": 0.1 * k - 0.55 for k in range(12)}
        names = [name for name in fmu.variables if name not in changed]
        plant = plant_of(text, names, dict.fromkeys(changed, 0.0), model="All")
        fmu.start(**changed)
        assert_allclose(response(plant, 0, changed)[0], [fmu[x] for x in names], atol=1e-12)
        fmu.step(0.6)
        state = plant.initial_state(NUMPY, inputs := plant.completed(NUMPY, {
            name: np.array([value]) for name, value in changed.items()
        }))  # fmt: skip
        state["x"] = np.array([fmu[name] for name in plant.equations.state_names])
        assert_allclose(
            plant.observe(NUMPY, state, inputs)["y"], [fmu[x] for x in names], atol=1e-12
        )


RINGING = """model M
  input Real u; parameter Real cubic = 0; output Real x(start = 1); Real v, i;
equation
  der(x) = v; der(v) = 1e4 * (i - x) - 2 * v - cubic * x ^ 3; 1e-7 * der(i) = u - i;
end M;"""
JACOBIAN = np.array([[0, 1, 0], [-1e4, -2, 1e4], [0, 0, -1e7]])


def test_a_stiff_linear_plant_is_exact_in_one_step():
    plant = plant_of(RINGING, ["x"], {"u": 0.5}, method=Method(1, 1, JACOBIAN))
    rest = np.array([0.5, 0, 0.5])
    exact = [(rest + expm(JACOBIAN * 0.1 * k) @ ([1, 0, 0] - rest))[0] for k in range(11)]
    assert_allclose(response(plant, 10)[:, 0], exact, atol=1e-7)


@pytest.mark.parametrize(("order", "jacobian"), [(1, [[-1.0]]), (2, [[-1.0]]), (4, None)])
def test_each_method_has_its_order(order, jacobian):
    text = "model M output Real x(start = 0.2); equation der(x) = -x + x ^ 2; end M;"
    exact, errors = 1 / (1 + 4 * np.e), []
    for substeps in (16, 32):
        method = Method(substeps, order, jacobian and np.array(jacobian))
        errors.append(response(plant_of(text, ["x"], None, 1.0, method), 1)[1, 0] - exact)
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.1)


def test_what_the_start_fixes_stays_and_an_output_shows_the_last_input():
    text = """model M
      input Real u; parameter Real b = 1, twice = 2 * b, balance(fixed = false);
      output Real x, direct = 3 * u;
    initial equation balance = twice;
    equation der(x) = balance - twice;
    end M;"""
    plant = plant_of(text, ["x", "direct"], {"u": 0.0, "b": 1.0})
    found = response(plant, 2, {"b": 4.0}, {"b": 3.0, "u": 1.0})
    assert_allclose(found, [[0, 0], [0.2, 3], [0.4, 3]], atol=1e-12)


def test_a_branch_that_is_not_taken_spoils_no_derivative():
    text = """model M input Real u; output Real x(start = -1);
    equation der(x) = u + (if x > 0 then sqrt(x) + log(x) + x ^ 1.5 + 1 / u + asin(2 * x) else -x);
    end M;"""
    plant = plant_of(text, ["x"], {"u": 0.0}, 0.01)
    found = linearize(plant, {"x": np.array([-1.0])}, {"u": np.zeros(1)}, ["u"], ["y"])
    assert found.a.toarray()[0, 0] == pytest.approx(np.exp(-0.01))
    assert found.b.toarray()[0, 0] == pytest.approx(1 - np.exp(-0.01))
