"""Users' models, against closed forms and against another Modelica compiler."""

import math

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.linalg import expm

from fmu_models._modelica import c_code
from fmu_models.plants import LIBRARY
from tests.fmu_models.running import build, running

A, B = 1.5, -2.25
MATRIX, VECTOR = np.array([[1, A], [B, 4]]), np.array([A, B])
EXPRESSIONS = {
    "-a^2": -(A**2),
    "a - b - 1 - (a - b)": -1,
    "a / b * 2 / 4": A / B / 2,
    "1 / 2 + 7 / 2": 4,
    "-a * b + 2^3": -A * B + 8,
    "a^b + b^3 + b^2": A**B + B**3 + B**2,
    "1e-1 + 2. + 1.5E+1": 17.1,
    "sin(a) + cos(b) * tan(a)": math.sin(A) + math.cos(B) * math.tan(A),
    "asin(1 / a) + acos(1 / b) * atan(a)": math.asin(1 / A) + math.acos(1 / B) * math.atan(A),
    "sinh(a) + cosh(b) * tanh(a)": math.sinh(A) + math.cosh(B) * math.tanh(A),
    "exp(a) + log(a) * log10(a)": math.exp(A) + math.log(A) * math.log10(A),
    "sqrt(a) + abs(b) + atan2(a, b)": math.sqrt(A) - B + math.atan2(A, B),
    "floor(b) + 10 * ceil(b) + 100 * integer(a)": -3 - 20 + 100,
    "div(b, a) + 10 * div(7, 2) + 100 * div(-7, 2)": -1 + 30 - 300,
    "mod(b, a) + 10 * rem(b, a) + 100 * mod(-7, 3)": 0.75 - 7.5 + 200,
    "sign(b) + 10 * sign(a) + sign(a - a)": 9,
    "min(a, b) + 10 * max(a, b) + max(v) * min(v)": B + 10 * A + A * B,
    "if a < b then 1 elseif a <= 1.5 and not b >= 0 then 2 else 3": 2,
    "if not a > b or b > a then 1 else 2 + 3": 5,
    "if a > 0 or b > 0 and b > 1 then 1 else 0": 1,
    "if b > 0 then sqrt(b) else noEvent(smooth(0, a))": A,
    "if n == 2 and n <> 3 and on then 1 else v[9]": 1,
    "v * v + sum(v .* v) + product(v)": 2 * VECTOR @ VECTOR + A * B,
    "{1, 10} * (K * v) + (v * K) * {100, 0}": [1, 10] @ MATRIX @ VECTOR
    + 100 * (VECTOR @ MATRIX)[0],
    "sum(K * transpose(K) .^ 2)": (MATRIX @ MATRIX.T**2).sum(),
    "K[2, 1] + 10 * K[end, end - 1 + size(v[1:end], 1) - 1]": B + 40,
    "K[:, 2] * {1, 10} + K[1] * {100, 1000}": A + 40 + 100 + 1000 * A,
    "{1, 10} * K[{2, 1}, {2, 1}] * {1, 0}": 4 + 10 * A,
    "sum(v[i] * j for i in 1:n, j in {1, 10})": 11 * (A + B),
    "sum(K[i, :] for i in 1:n) * {1, 10}": 1 + B + 10 * (A + 4),
    "{1, 0, 0} * {i * a + j for i in 1:2, j in 10:10:30} * {0, 1}": 2 * A + 10,
    "sum(v[i] for i in 2:1) + sum(1:0.5:2) + sum(3:-1:1)": 10.5,
    "cat(1, v, zeros(1), ones(1), fill(b, 1)) * linspace(1, 5, 5)": A + 2 * B + 4 + 5 * B,
    "sum((identity(2) + diagonal(v)) * [v, 2 * v])": 3 * ((1 + A) * A + (1 + B) * B),
    "sum(2 ./ v .+ 1) + sum(-v / 2) + sum(exp(v))": (
        2 / VECTOR + 1 - VECTOR / 2 + np.exp(VECTOR)
    ).sum(),
    "Modelica.Constants.pi + Modelica.Math.sin(a) + g": math.pi + math.sin(A) + 9.80665,
    "clip(a) + 10 * clip(b) + 100 * clip(limit = 3, x = b)": 1 - 10 + 100 * B,
    "horner({1, 2, 3}, a) + Inner.c": A**2 + 2 * A + 3 + 6,
    "-".join(["a", "b"] * 200): -198 * A - 200 * B,
}
ALGEBRA = """
package P
  import g = Modelica.Constants.g_n;
  constant Real three = 3;
  package Inner constant Real c = 2 * three; end Inner;
  function clip
    input Real x; input Real limit = 1; output Real y = x;
  algorithm
    if x > limit then y := limit; elseif x < -limit then y := -limit; end if;
  end clip;
  function horner
    input Real c[:]; input Real x; output Real y;
  algorithm
    y := 0;
    for k in 1:size(c, 1) loop y := y * x + c[k]; end for;
  end horner;
  model M
    input Real a, b;
    Real v[n] = {a, b};
    Real K[2, 2] = [1, a; b, 4];
    parameter Integer n = 2;
    parameter Boolean on = true;
    output Real y[%d];
  equation
    %s
  end M;
end P;
"""


@pytest.mark.parametrize("unrolled", [10**6, 0], ids=["unrolled", "in loops"])
def test_expressions(tmp_path, monkeypatch, unrolled):
    monkeypatch.setattr(c_code, "MAX_UNROLLED", unrolled)
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path))
    equations = "\n".join(f"y[{k}] = {text};" for k, text in enumerate(EXPRESSIONS, 1))
    with running(build(tmp_path, ALGEBRA % (len(EXPRESSIONS), equations))) as model:
        found = dict(zip(EXPRESSIONS, model.start(a=A, b=B)["y"], strict=True))
    assert found == pytest.approx(EXPRESSIONS, rel=1e-13)


CIRCUIT = """
connector Pin Real v; flow Real i; end Pin;
partial model Part
  Pin p, n; Real v, i;
equation
  v = p.v - n.v; 0 = p.i + n.i; i = p.i;
end Part;
model Resistor extends Part; parameter Real R = 1; equation R * i = v; end Resistor;
model Capacitor
  extends Part(v(start = 0, fixed = true)); parameter Real C = 1;
equation
  i = C * der(v);
end Capacitor;
model Source extends Part; input Real level; equation v = level; end Source;
model Ground Pin p; equation p.v = 0; end Ground;
model Stage
  parameter Real R = 1;
  Pin left, right, low;
  Resistor r(R = R); Capacitor c;
equation
  connect(left, r.p); connect(r.n, right); connect(r.n, c.p); connect(c.n, low);
end Stage;
model M
  parameter Real R[2] = {2, 3};
  Stage stage[2](R = R, each c(C = 0.5));
  Source source(level = 10); Ground ground;
  output Real y = stage[2].right.v;
equation
  connect(source.p, stage[1].left); connect(source.n, ground.p);
  connect(stage[1].right, stage[2].left);
  for k in 1:2 loop connect(stage[k].low, ground.p); end for;
end M;
"""


def test_circuit_of_components_and_connectors(tmp_path):
    fmu = build(tmp_path, CIRCUIT)
    assert validate_fmu(str(fmu)) == []
    with running(fmu) as model:
        model["R[2]"] = 4.0
        model.start().step(2.0)
        voltages = 10 - expm(2 * np.array([[-1.5, 0.5], [0.5, -0.5]])) @ [10, 10]
        assert model["y"] == pytest.approx(voltages[1], abs=1e-7)
        assert model["source.i"] == pytest.approx((voltages[0] - 10) / 2, abs=1e-7)
        assert model["ground.p.i"] == pytest.approx(0, abs=1e-12)
        assert model["stage[2].r.R"] == 4


MODIFIERS = """
within Some.Where;
package P
  import Modelica.Units.SI;
  import Modelica.Blocks.Interfaces.*;
  constant Real T = 7;
  record Data parameter Real gain = 1; end Data;
  block Lag
    RealInput u; RealOutput y(start = 1);
    parameter SI.Time T = 1; parameter Real k = 1; parameter Real pair[2] = {0, 0};
  equation
    T * der(y) + y = k * u;
  end Lag;
  block Strong = Lag(k = T);
  model Base Strong lag(T = 2); Lag bank[2](each pair = {1, 2}, k = {3, 4}); end Base;
  model M
    extends Base(lag.T = 4, bank(T = {5, 6}));
    Data data(gain = 2 * twice[2]);
    parameter Real twice[:] = {2 * other[i] for i in 1:2};
    parameter Real other[2] = {i, i};
    parameter Real i = 5;
    RealInput u(start = 3);
    output SI.Velocity y;
  equation
    connect(u, lag.u); connect(lag.y, bank[1].u); bank[2].u = 0;
    y = data.gain * u;
  end M;
  model Unused equation when time > 1 then end when; end Unused;
end P;
"""


def test_modifiers_scopes_and_overrides(tmp_path):
    fmu = build(tmp_path, MODIFIERS, "P.M", parameters={"lag.T": 8}, fmi=3)
    assert validate_fmu(str(fmu)) == []
    with running(fmu) as model:
        model.start().step(1.0)
        names = ("lag.k", "lag.T", "bank[2].k", "bank[1].T", "bank[1].pair[2]", "data.gain", "y")
        assert [model[name] for name in names] == [7, 8, 4, 5, 2, 20, 60]
        assert model["lag.y"] == pytest.approx(21 - 20 * math.exp(-1 / 8), abs=1e-7)
        model["i"] = 1.0
        assert model["y"] == 12
        public = [v for v in model.variables.values() if v.causality in ("input", "output")]
        assert [(v.name, v.unit) for v in public] == [("u", None), ("y", "m/s")]
        assert [v.name for v in model.description.outputs[0].dependencies] == ["u"]


INITIAL = """
model M
  input Real u(start = 2);
  parameter Real k = 3;
  parameter Real offset(fixed = false);
  parameter Real double = 2 * offset;
  parameter Real target(fixed = false);
  Real steady, plain(start = 4), follower, given(start = k), tied(start = target, fixed = true);
  Real sum(start = 10, fixed = true) = hidden + plain;
  Real hidden;
initial equation
  der(steady) = 0; offset = steady + 1; 2 * given = follower; tied = 9;
equation
  der(steady) = k * u - 2 * steady;
  der(plain) = 1; der(follower) = 1; der(given) = double; der(hidden) = 1; der(tied) = 0;
end M;
"""


def test_initial_equations(tmp_path):
    fmu = build(tmp_path, INITIAL)
    assert validate_fmu(str(fmu)) == []
    with running(fmu) as model:
        model.start(u=4.0, plain=1.0)
        names = ("steady", "offset", "double", "follower", "hidden", "target")
        assert [model[name] for name in names] == [6, 7, 14, 6, 9, 9]
        assert model.step(1.0)["given"] == pytest.approx(17)


JUMPS = """
model M
  output Real pulse, square, filled, side, other;
equation
  der(pulse) = if time > 1 and time < 1.001 then 1000 else 0;
  der(square) = if mod(time, 1) < 0.25 then 1 else 0;
  der(filled) = if filled < 1 then 2 else 0.5;
  if time < 2 then side = 1; der(other) = 1; else der(other) = -1; side = 2; end if;
end M;
"""


@pytest.mark.parametrize("fmi", [2, 3])
def test_jumps_are_found_whatever_the_step(tmp_path, fmi):
    fmu = build(tmp_path, JUMPS, fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    expected = {"pulse": 1, "square": 1.25, "filled": 3, "side": 2, "other": -0.5}
    for count in (1, 9, 450):
        with running(fmu) as model:
            model.start().step(4.5 / count, count)
            assert {name: model[name] for name in expected} == pytest.approx(expected, abs=1e-7)
    result = fmpy.simulate_fmu(
        str(fmu), fmi_type="ModelExchange", stop_time=4.5, relative_tolerance=1e-9
    )
    assert {name: result[name][-1] for name in expected} == pytest.approx(expected, abs=1e-5)


FAILING = """
model M
  parameter Real k(min = 0) = 1;
  input Real explode, chatter;
  Real x(start = 1), z(start = 1);
equation
  der(x) = explode * x^2 - k;
  der(z) = -chatter * sign(z);
  assert(x > 0, "the tank is 100% " + "empty");
end M;
"""


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({}, r"at time 2, an assertion fails: the tank is 100% empty"),
        ({"k": -1.0}, "k is below its min"),
        ({"k": 0.0, "explode": 1.0}, "the states diverge"),
        ({"k": 0.0, "chatter": 1.0}, "switches back and forth"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(tmp_path, values, reason):
    with running(build(tmp_path, FAILING, fmi=3)) as model:
        with pytest.raises(FMICallException):
            model.start(**values).step(2.0)
        assert reason in model.log[-1]
        model.fmu.reset()
        assert model.start().step(0.5)["x"] == pytest.approx(0.5)


def test_a_long_chain_of_unlike_equations(tmp_path):
    text = """model M
      input Real u; output Real y[1200];
    equation
      y[1] = u;
      for i in 2:1200 loop
        y[i] = if mod(i, 2) == 0 then sin(y[i - 1]) + i else y[i - 1] / i;
      end for;
    end M;"""
    expected = [0.3]
    for i in range(2, 1201):
        expected.append(expected[-1] / i if i % 2 else math.sin(expected[-1]) + i)
    with running(build(tmp_path, text)) as model:
        assert model.start(u=0.3)["y"] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("name", ["Grid", "DetailedGrid", "Platoon", "DetailedPlatoon"])
def test_another_compiler_gives_the_library_the_same_meaning(tmp_path, name):
    rumoca = pytest.importorskip("rumoca")
    text = (
        LIBRARY.read_text()
        + f"""
    model M
      NeuralPI.{name} plant(u = {{0.3, -0.2}}, d = {{0.1, 0.5}});
    end M;"""
    )
    with running(build(tmp_path, text)) as model:
        ours = model.start().step(2.0)["plant.y[2]"]
    theirs = (
        rumoca.Session().load(str(tmp_path / "model.mo"), model="M").simulate(t=(0, 2), dt=0.01)
    )
    assert ours == pytest.approx(theirs["plant.y[2]"][-1], abs=1e-4)
