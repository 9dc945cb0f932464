"""OpenModelica as the second compiler. Each of its FMUs takes long to build, so there are two."""

import math
import shutil

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import cosim
from fmu_models import build_fmu, build_plant
from fmu_models._openmodelica import libraries
from fmu_models.plants import LIBRARY, plant_model
from neuralpi import InputError, load_study
from neuralpi_cli import main
from tests.cosim.studies import GRID
from tests.fmu_models.openmodelica import need_omc
from tests.fmu_models.running import build, running

PARTS = {
    "package.mo": "package Parts end Parts;",
    "Divider.mo": """within Parts;
        model Divider "A loop of two nonlinear equations, of which v = sqrt(level) is the root"
          input Real level; Real v(start = 1), i(start = 1);
        equation
          v * i = level; v + v ^ 3 = i + i ^ 3;
        end Divider;""",
    "Broken.mo": "within Parts;\nmodel Broken\n  Real x = nowhere;\nend Broken;",
}
PLANT = """within Site;
model Plant
  parameter Integer n = 1;
  parameter Real gain = 1, base = 1, period = 0.5;
  parameter String label = "none";
  final parameter Real twice = 2 * base;
  input Real u(start = 4);
  Parts.Divider divider(level = u);
  Modelica.Units.SI.Length fast[n](each start = 0, each fixed = true);
  output Real y(start = 0, fixed = true), count(start = 0, fixed = true);
equation
  1e-7 * der(fast) = fill(divider.v, n) - fast;
  der(y) = gain * fast[n] - y + (twice - 2) * base * y + (period - 0.5) * y;
  when sample(0.25, period) then count = pre(count) + 1; end when;
end Plant;
"""
WHEN = "model M Real x; equation der(x) = 1; when x > 1 then reinit(x, 0); end when; end M;"


@pytest.fixture
def site(tmp_path):
    (tmp_path / "lib" / "Parts").mkdir(parents=True)
    for name, text in PARTS.items():
        (tmp_path / "lib" / "Parts" / name).write_text(text)
    (tmp_path / "my plant.mo").write_text(PLANT)
    return tmp_path


@pytest.mark.slow
def test_a_stiff_model_with_a_library_a_loop_and_events(site, capsys):
    need_omc()
    label = 'a\\"); end Plant; //'
    command = ["build-fmu", str(site / "my plant.mo"), "--model", "Plant", "--set", "n=3"]
    command += ["--library", str(site / "lib"), "--set", f"label='{label}'", "--out"]
    assert main([*command, str(site / "a.fmu")]) == 0
    capsys.readouterr()
    assert main([*command, str(site / "b.fmu")]) == 0
    assert "Compiling" not in capsys.readouterr().err
    assert (site / "a.fmu").read_bytes() == (site / "b.fmu").read_bytes()

    result = fmpy.simulate_fmu(str(site / "a.fmu"), stop_time=2.0, output_interval=0.1)
    assert result["y"][-1] == pytest.approx(2 * (1 - math.exp(-2)), abs=1e-6)
    assert result["count"][-1] == 4
    description = fmpy.read_model_description(site / "a.fmu")
    variables = {x.name: x for x in description.modelVariables}
    assert description.modelName == "Site.Plant"
    assert variables["label"].start == label
    assert variables["fast[3]"].unit == "m"
    assert [name for name, x in variables.items() if x.variability == "tunable"] == ["gain"]


@pytest.mark.slow
def test_our_library_gives_the_same_verdicts(tmp_path):
    need_omc()
    changes = GRID | {
        "validation.stress.line_outages": 3,
        "validation.stress.parameter_spread": 0.1,
    }
    changes |= {"scenarios.initial_output": [59.9, 60.1], "validation.scenarios": 3}
    study = load_study("ne39", changes)
    model, values = plant_model(study)
    theirs = tmp_path / "theirs.fmu"
    build_fmu(LIBRARY, model, theirs, parameters=values, compiler="openmodelica")
    ours = build_plant(study, tmp_path / "ours.fmu")
    assert validate_fmu(str(theirs)) == []

    outputs = []
    for fmu in (ours, theirs):
        with running(fmu) as plant:
            plant.start(y_start=np.linspace(59.9, 60.1, 10)).step(0.01, 50)
            plant["b[3]"] = 0.0
            outputs.append(plant.step(0.01, 100)["y"])
    assert outputs[1] == pytest.approx(outputs[0], abs=2e-5)

    first, second = (
        cosim.validate("ne39", out=tmp_path / fmu.stem, plant=fmu, overrides=changes, workers=1)
        for fmu in (ours, theirs)
    )
    assert first.checks["passed"].to_dict() == second.checks["passed"].to_dict()
    assert list(second.scenarios["transient_cost"]) == pytest.approx(
        list(first.scenarios["transient_cost"]), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "options", "told"),
    [
        ("\nParts.Broken b;", {"libraries": ["lib/Parts"]}, r"Broken\.mo:3: .*nowhere not found"),
        ("\ndiscrete Real x = sped;", {}, r"^model\.mo:2: OpenModelica: Variable sped not found"),
        ("\nReal speed = 1, x = sped;", {}, r"^model\.mo:2: .* Did you mean 'speed'\?$"),
        ("\n\nReal x = ;", {"compiler": "openmodelica"}, r"^model\.mo:3: OpenModelica"),
        ("\nInteger i = 1; Real x;", {}, r"Too few equations(.|\n)*model\.mo:2: .* x does not"),
        (
            "Parts.Divider d;",
            {"libraries": ["lib"], "parameters": {"k": 1}},
            r"^parameters: .*element k not found",
        ),
        ("", {"compiler": "openmodelica", "parameters": {"k); end": 1}}, "is not a Modelica name"),
        ("Modelica.Blocks.Math.Gain g;", {}, "Standard Library is not installed. Give .*--library"),
        ("Other.Part p;", {}, "If Other is a library, give its folder"),
        ("parameter Real p(min = 1) = 0;", {}, "p is below its min"),
        ("Integer i = 1;", {"fmi": 3}, "OpenModelica builds only FMI 2"),
        ("Integer i = 1;", {"compiler": "builtin"}, "To have OpenModelica build it"),
        ("", {"libraries": ["nowhere"]}, "nowhere: no such library"),
    ],
)
def test_errors_give_the_file_and_the_line(site, monkeypatch, body, options, told):
    need_omc()
    monkeypatch.chdir(site)
    monkeypatch.setattr(libraries, "installed_folders", list)
    (site / "model.mo").write_text(f"model M {body} end M;")
    with pytest.raises(InputError, match=told):
        build_fmu("model.mo", "M", "model.fmu", **options)
    assert not (site / "model.fmu").exists()


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_other_encodings_and_a_misspelt_model(tmp_path, monkeypatch, encoding):
    need_omc()
    monkeypatch.setattr(libraries, "installed_folders", list)
    source, out = tmp_path / "Motor.mo", tmp_path / "motor.fmu"
    source.write_text('model Motor "20 °C"\r\n Real x = sped; end Motor;', encoding, newline="")
    with pytest.raises(InputError, match=r"Motor\.mo:2: OpenModelica: Variable sped") as refusal:
        build_fmu(source, "Motor", out, compiler="openmodelica")
    assert str(refusal.value).startswith(str(source))
    with pytest.raises(InputError, match="Did you mean 'Motor'"):
        build_fmu(source, "Motr", out, compiler="openmodelica")


@pytest.mark.parametrize(
    "options", [{"compiler": "auto"}, {"compiler": "openmodelica"}, {"libraries": ["."]}]
)
def test_without_it_the_refusal_says_how_to_get_it(tmp_path, monkeypatch, options):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if name == "omc" else which(name))
    with pytest.raises(InputError, match=r"conda-forge omcompiler.* on the PATH"):
        build(tmp_path, WHEN, **{"compiler": "auto", **options})


def test_a_change_anywhere_in_a_library_shows(site):
    [top] = libraries.library_files([site / "lib"])
    assert libraries.outermost(top.with_name("Divider.mo")) == top
    seen = [libraries.fingerprint(top)]
    (top.parent / "study.toml").write_text("no part of it")
    assert libraries.fingerprint(top) == seen[0]
    (top.parent / "Resources").mkdir()
    for name in ("Divider.mo", "Resources/table.txt"):
        (top.parent / name).write_text("changed")
        assert libraries.fingerprint(top) not in seen
        seen.append(libraries.fingerprint(top))
