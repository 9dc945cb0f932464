"""Start values, the domains of functions, and what the description says of them."""

import math

import fmpy
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from tests.fmu_models.running import build, running

STARTS = """
model Inner Real x(start = 1); equation der(x) = -x; end Inner;
model M
  parameter Real p = 3;
  Real same(start = 5), a;
  Real opposite(start = p), middle, b;
  Modelica.Units.SI.Temperature plain, c;
  Real hot(start = 350) = c;
  Inner part; Real above(start = 7) = part.x;
  Real own(start = 2), loses(start = 9) = own;
  Real bounded(min = 4), outside(start = -1, min = 0);
  Real guess(start = 6) = 2 * d, d;
  input Real u(min = 1, max = 2), v(max = -p);
  output Real y = u + sin(time);
equation
  same = a; opposite + middle = 0; middle = b;
  der({a, b, plain, c, own, bounded, outside, d}) = zeros(8);
end M;
"""


@pytest.mark.parametrize("fmi", [2, 3])
def test_no_start_is_lost(tmp_path, monkeypatch, caplog, fmi):
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path))
    fmu = build(tmp_path, STARTS, fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    expected = {"a": 5, "b": -4, "plain": 288.15, "c": 350, "part.x": 7, "own": 2, "bounded": 4}
    expected |= {"outside": -1, "d": 0, "u": 1, "v": -3}
    with running(fmu) as model:
        model.start(p=4.0)
        assert {name: model[name] for name in expected} == expected
        assert model.variables["outside"].min is None
    assert [x.name for x in fmpy.read_model_description(fmu).outputs[0].dependencies] == [
        "time",
        "u",
    ]
    [warning] = caplog.messages
    assert "the start of 'guess' is only a guess, so it does not set d" in warning


DOMAINS = """
model M
  input Real root(start = 1), logarithm(start = 1), arc, divisor(start = 1), base(start = 1);
  input Real guarded(start = -1), dip;
  output Real hidden = max(0, sqrt(root)) + 0 * log(logarithm) + (if asin(arc) > 0 then 1 else 0)
    + min(1, 1 / divisor) + min(1, base ^ 1.5);
  output Real fine = (if guarded > 0 and log(guarded) > 1 then sqrt(guarded) else guarded ^ 3)
    + homotopy(0, sqrt(guarded));
  Real x;
equation
  der(x) = max(0, sqrt(1 - dip * sin(time)));
end M;
"""


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"root": -1.0}, "sqrt() of a negative value is not a finite number (it depends on root)"),
        ({"logarithm": 0.0}, "log() of a value that is not positive"),
        ({"arc": 1.5}, "asin() of a value outside -1 to 1"),
        ({"divisor": 0.0}, "a division by zero"),
        ({"base": -1.0}, "a power of a negative value"),
        ({"dip": 2.0}, f"at time {math.pi / 6:.4f}"[:-1]),  # though it is back by the step's end
    ],
)
def test_leaving_a_domain_is_an_error_wherever_it_hides(tmp_path, values, reason):
    with running(build(tmp_path, DOMAINS, fmi=3)) as model:
        assert model.start().step(3.0)["fine"] == -1
        model.fmu.reset()
        with pytest.raises(FMICallException):
            model.start(**values).step(3.0)
        assert reason in model.log[-1]
