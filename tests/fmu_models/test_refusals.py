"""What cannot be built is refused in one line that gives the place and names the construct."""

import random
import re

import pytest

from fmu_models import build_fmu
from fmu_models._modelica.lookup import find_model
from fmu_models._modelica.parsing import parse
from fmu_models._modelica.translation import translate
from neuralpi import InputError
from tests.fmu_models import test_language as samples
from tests.fmu_models.running import build

OTHERS = """
model A parameter Real k = 1; final parameter Real f = 1; Real x = k; end A;
connector C Real v; flow Real i; end C;
connector S Real p; flow Real m; stream Real h; end S;
expandable connector Bus end Bus;
record R Real a; end R;
package P constant Real c = 1; model N Real x = c; end N; end P;
package Q = P(c = 2);
function outside input Real x; output Real y; external "C"; end outside;
function spin input Real x; output Real y = x; algorithm while y > 1 loop end while; end spin;
function half input Real x; output Real y; algorithm if x > 0 then y := 1; end if; end half;
function again input Real x; output Real y; algorithm y := again(x); end again;
"""
REFUSALS = {
    "Real x; equation der(x) = 1; when x > 1 then reinit(x, 0); end when;": "a when-equation",
    "Real x; algorithm x := 1;": "an algorithm section",
    "Real x; initial algorithm x := 1; equation der(x) = 1;": "an algorithm section",
    "Real x = delay(time, 1);": "delay()",
    "Real x = if sample(0, 1) then 1 else 0;": "sample()",
    "Real x = if initial() then 1 else 0;": "initial()",
    "Real x = pre(x);": "pre()",
    'equation terminate("now");': "terminate()",
    "discrete Real x = 1;": "the discrete variable 'x'",
    "Integer i = 1;": "the Integer variable 'i'",
    "input Boolean b;": "the Boolean variable 'b'",
    "type E = enumeration(a, b); parameter E e = E.a;": "an enumeration",
    "S s;": "the stream variable 's.h'",
    "Bus b;": "an expandable connector",
    "outer A a;": "'outer'",
    "A a if false;": "a conditional component",
    "A a(redeclare Real x);": "'redeclare'",
    "Q.N n;": "a package with modifiers",
    "R a, b; equation a = b;": "whole records",
    "R a; R b = a;": "the whole record 'b'",
    "Real x = outside(time);": "an external function",
    "Real x = spin(time);": "a while-loop",
    "Real x = half(time);": "leaves its result unset",
    "Real x = again(time);": "recursive function",
    "M m;": "a class that holds itself",
    "extends M;": "extends itself",
    "Modelica.Blocks.Continuous.PID pid;": "'Modelica.Blocks.Continuous.PID', of the Modelica Sta",
    "Real x, y; equation x + y = 1; x - y = time;": "the algebraic loop in",
    "Real x; equation x = cos(x);": "nonlinear in its unknown 'x'",
    "Real x; equation x * x = 2;": "nonlinear in its unknown 'x'",
    "Real x; equation x + floor(x) = time;": "nonlinear in its unknown 'x'",
    "Real x; equation x = if x > 0 then 1 else 2;": "nonlinear in its unknown 'x'",
    "Real x; equation x - x = 1;": "'x' cancels out",
    "Real x, y; equation der(x) = y; x = sin(time);": "higher index",
    "Real x; equation x = 1; x = 2;": "too many equations",
    "Real x, y; equation x = 1;": "no equation defines y",
    "Real x; equation der(2 * x) = 1;": "der() of an expression",
    "input Real u; Real y = der(u);": "der() of the input 'u'",
    "Real x; equation der(der(x)) = 1;": "der() of der(x)",
    "Real x = 1, y; initial equation y = der(x); equation der(y) = 1;": "der(x), of a variable",
    "Real x(fixed = true); initial equation x = 1; equation der(x) = 1;": "one too many",
    "parameter Real p(fixed = false);": "no initial equation defines p",
    "parameter Real p;": "'p' has no value",
    "parameter Real p = q, q = p;": "defined through itself",
    "parameter Integer p = q, q = p;": "defined through itself",
    "parameter Real p = time;": "depends on time",
    "parameter Real p = 1 / 0;": "not a finite number",
    "parameter Real p(min = 2) = 1;": "p is below its min",
    "parameter Integer n(min = 2) = 1;": "below its min",
    "parameter Integer n = 1.5;": "the type Integer",
    "Real x[2] = {1, 2, 3};": "size [2], but its value is an array of size [3]",
    "Real x[2]; equation x = 1;": "size [2] meets a scalar",
    "Real x[2] = {1, 2} + 1;": "meets a scalar",
    "Real x[2] = {1, 2}, y = x[0];": "the subscript 0 is outside 1:2",
    "Real x[2] = {1, 2}, y = x[integer(time)];": "a subscript must be known",
    "Real x[100000, 100000];": "cannot be built",
    "Real x[2]; equation for i loop x[i] = 1; end for;": "a loop with no range",
    "Real x[2, 2] = identity(2)^2;": "'^' on an array",
    "Real speed = 1, y = sped;": "Did you mean 'speed'?",
    "Real x(strat = 1) = 1;": "Did you mean 'start'?",
    "A a(kk = 2);": "no component 'kk'",
    "A a(f = 2);": "'a.f' is final",
    "Real x = sin(1, 2);": "sin() cannot take 2 arguments",
    "Real x = 1 + true;": "'+' takes numbers",
    "Real x = if 1 then 1 else 2;": "must be true or false",
    "Real x, y; equation connect(x, y);": "'x' is not a connector",
    "C a, b; equation if time > 1 then connect(a, b); end if;": "connect() at this place",
    "Real x; equation if time > 1 then x = 1; end if;": "1 and 0 equations",
    "type V = Real[3]; V x = {1, 2, 3};": "the array type 'V'",
    "model As = A[2]; As a;": "the array type 'As'",
    "Real x[1] = vector(time);": "vector()",
    "Real x = max(0, sqrt(-1));": "sqrt() of a negative value",
    "parameter Real p = 0, q = min(1, 1 / p);": "a division by zero",
    "Real x = 1; Real x = 2;": "'x' is given twice",
    "Real x = ;": "a syntax error at ';'",
    "Real x = 1.2.3;": "the number 1.2.3",
    "end M; garbage model Z": "a syntax error at 'garbage'",
}


@pytest.mark.parametrize(("body", "named"), REFUSALS.items())
def test_refusal_names_the_construct(tmp_path, body, named):
    used = [line for line in OTHERS.splitlines() if re.search(r"^\w+ (P|connector Bus)\b", line)]
    used += [
        line
        for line in OTHERS.splitlines()
        if line and line not in used and re.search(rf"\b{line.split()[1]}\b", body)
    ]
    with pytest.raises(InputError) as refusal:
        build(tmp_path, "\n".join([f"model M {body} end M;", *used]))
    message = str(refusal.value)
    assert named in message
    assert message.startswith(str(tmp_path / "model.mo"))
    assert "\n" not in message
    assert not (tmp_path / "model.fmu").exists()


def test_refusal_gives_the_line(tmp_path):
    with pytest.raises(InputError, match=r"model\.mo:5: 'z' is not declared"):
        build(
            tmp_path,
            "model M\n Real x[2];\nequation\n for i in 1:2 loop\n x[i] = z;\n end for; end M;",
        )


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"model": "Motr"}, "Did you mean 'Motor'?"),
        ({"fmi": 1}, "Choose 2 or 3"),
        ({"platforms": ["win"]}, "Choose among linux64, win64, darwin64"),
        ({"parameters": {"gian": 1}}, "Did you mean 'gain'?"),
        ({"parameters": {"x": 1}}, "'x' is not a parameter"),
        ({"parameters": {"gain": [1, 2]}}, "'gain' is a scalar"),
        ({"parameters": {"gain": [[1], [2, 3]]}}, "lists of values of equal length"),
        ({"parameters": {"gain": "1; end Motor;"}}, "the type Real"),
        ({"parameters": {"gain": float("nan")}}, "not a finite number"),
        ({"parameters": {"gain": object()}}, "is not a value"),
    ],
)
def test_bad_options(tmp_path, options, named):
    text = "model Motor parameter Real gain = 1; Real x = gain; end Motor;"
    with pytest.raises(InputError, match=re.escape(named)):
        build(tmp_path, text, **{"model": "Motor", **options})


def test_bad_files(tmp_path):
    source = tmp_path / "model.mo"
    with pytest.raises(InputError, match="no such file"):
        build_fmu(source, "M", tmp_path / "model.fmu")
    source.write_text("// nothing")
    with pytest.raises(InputError, match="holds no model"):
        build_fmu(source, "M", tmp_path / "model.fmu")
    with pytest.raises(InputError, match="the Modelica file itself"):
        build_fmu(source, "M", source)
    assert source.read_text() == "// nothing"


def damaged(text, chooser):
    """Swap a few words for others of their kind, so that the text often still parses."""
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(chooser.randint(1, 2)):
        k = chooser.choice([k for k, word in enumerate(words) if word.strip()])
        kin = [w for w in words if w.strip() and w.isalnum() == words[k].isalnum()]
        extra = ["{1, 2}", '"s"', "true", "0", "time", "zeros(0)"] if words[k].isalnum() else [""]
        words[k] = chooser.choice(kin if chooser.random() < 0.6 else extra)
    return "".join(words)


def test_damaged_models_are_translated_or_refused():
    chooser = random.Random(0)
    refused = 0
    for _ in range(20):
        for text in (samples.CIRCUIT, samples.MODIFIERS, samples.INITIAL, samples.JUMPS):
            try:
                translate(find_model(parse(damaged(text, chooser), "f.mo"), "M"), {})
            except InputError:
                refused += 1
    assert 0 < refused < 80
