"""The controller as a Modelica block, which OpenModelica closes around the plant."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from export import _modelica_code, export_controller
from export._self_check import MismatchError
from export.metadata import read_metadata
from fmu_models._modelica.parsing import parse
from fmu_models.plants import LIBRARY
from neuralpi import InputError, load_study
from neuralpi.runs.checkpoint import Checkpoint, write_checkpoint
from neuralpi.runs.folder import CHECKPOINT, writing_run
from tests.cosim.studies import Bench
from tests.export.laws import THREE_VEHICLES, random_law, run_of, slow_except, study_of
from tests.export.test_terms import TERMS
from tests.fmu_models.openmodelica import need_omc, simulate

PLANT = """
model Convoy "The second output follows its action at once"
  input Real u[3];
  output Real y[3] = cars.y + {0, 0.05 * u[2], 0}, eta[2] = cars.eta;
  NeuralPI.DetailedPlatoon cars(
    n = 3, preferred_speed = {5.9, 5, 5.4}, u = u, d = {0, 0, if time > 1.005 then 0.3 else 0});
end Convoy;
"""
LOOPS = {
    "Plain": ({}, {}),
    "Terms": ({}, {name: x for name, x in TERMS["all"].items() if name != "setpoint"}),
    "Dense": ({"controller.kind": "dense", "controller.design": 1}, {}),
}


def convoy_run(folder, plant, keys, terms):
    outside = {"kind": "modelica", "file": str(plant), "model": "Convoy"}
    keys = THREE_VEHICLES | {"controller.units": 4, "validation.duration": 4.0} | keys
    keys |= {"validation.plant": outside | {"loads": [], "initial_outputs": []}}
    study = load_study("platoon", keys | {"validation.scenarios": 1})
    with writing_run(study, folder) as run:
        law = replace(random_law(study, 3), **terms)
        write_checkpoint(run.path / CHECKPOINT, Checkpoint(law, np.zeros(0), finished=True))
    return run


def wired_by(manifest):
    nodes = manifest["nodes"]
    declared = [f"{x['file'].removesuffix('.mo')} n{x['node']}(y_ref = 5.2);" for x in nodes]
    equations = []
    for node in nodes:
        own, k = f"n{node['node']}", node["node"]
        gaps = ", ".join(f"plant.eta[{edge}]" for edge in node["eta"])
        heard = ", ".join(f"n{sender}.message_out" for sender in node["message_in"])
        equations.append(f"{own}.y = {{plant.y[{k}]}}; plant.u[{k}] = {own}.u[1];")
        equations.append(f"{own}.eta = {{{gaps}}}; {own}.message_in = {{{heard}}};")
    return (
        f"model Nodes Convoy plant; {' '.join(declared)} equation {' '.join(equations)} end Nodes;"
    )


@pytest.mark.slow
def test_in_openmodelica_the_loop_equals_our_master(tmp_path):
    need_omc()
    (plant := tmp_path / "Convoy.mo").write_text(PLANT)
    files, models, traces = [LIBRARY, plant], [], {}
    for name, (keys, terms) in LOOPS.items():
        run = convoy_run(tmp_path / name, plant, keys, terms)
        with closing(Bench(tmp_path, run)) as master:
            traces[name] = master.run(1).trace
        files.append(export_controller(run, tmp_path / f"{name}.mo", format="modelica"))
        models.append(
            f"model {name}Loop Convoy plant; {name} c(y_ref = {run.study.controller.setpoint}); "
            f"equation c.y = plant.y; c.eta = plant.eta; plant.u = c.u; end {name}Loop;"
        )
    nodes = export_controller(tmp_path / "Terms", format="modelica", per_node=True)
    models.append(wired_by(json.loads((nodes / "manifest.json").read_text())))
    parts = " ".join(f"{name}Loop {name.lower()};" for name in LOOPS)
    (top := tmp_path / "All.mo").write_text(
        "\n".join([*models, f"model All {parts} Nodes nodes; end All;"])
    )

    samples = len(traces["Plain"].y) - 1
    found = simulate(tmp_path, [*files, *sorted(nodes.glob("*.mo")), top], "All", 4.0, samples)
    for name, trace in (traces | {"Nodes": traces["Terms"]}).items():
        y, u = trace.y, trace.u
        theirs = {
            x: np.c_[*(found[f"{name.lower()}.plant.{x}[{k}]"] for k in (1, 2, 3))] for x in "yu"
        }
        assert np.ptp(u, axis=0).max() > 0.1
        assert_allclose(theirs["u"][:-1], u[:-1], rtol=0, atol=1e-6, err_msg=name)
        assert_allclose(theirs["y"][:, [0, 2]], y[:, [0, 2]], rtol=0, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "kind", slow_except(["grid-linear", "grid-marginal-cost", "platoon-none"], "grid-linear")
)
def test_every_kind_passes_its_own_check(tmp_path, kind):
    run = run_of(study_of(kind), tmp_path / "run")
    file = export_controller(run, format="modelica")
    text = file.read_text()
    assert text.startswith("block Controller ") and "Modelica." not in text
    assert max(map(len, text.splitlines()[:-1])) < 200
    assert export_controller(run, format="modelica").read_text() == text
    assert read_metadata(file)["study"] == run.study.name


def test_names_units_and_the_users_text(tmp_path):
    name = 'a"; end Mine; \\ </html>'
    run = run_of(load_study("ne39", {"name": name, "controller.units": 1}), tmp_path / "run")
    file = export_controller(run, tmp_path / "Mine.mo", format="modelica")
    [block] = parse(file.read_text(), "Mine.mo").classes.values()
    assert (block.name, block.description) == ("Mine", f"Controller of the study {name}")
    assert block.declarations["y"].modification.children["unit"].value.value == "Hz"
    assert "Icon(" in file.read_text()
    assert read_metadata(file)["study"] == name

    with pytest.raises(InputError, match="does not allow 'block'"):
        export_controller(run, tmp_path / "block.mo", format="modelica")
    (tmp_path / "Plant.mo").write_text(PLANT)
    with pytest.raises(InputError):
        export_controller(run, tmp_path / "Plant.mo", format="modelica")
    assert (tmp_path / "Plant.mo").read_text() == PLANT
    with pytest.raises(InputError, match="no binary"):
        export_controller(run, format="modelica", platforms=["win64"])


def test_a_wrong_statement_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setitem(_modelica_code._OPERATORS, "subtract", "+")
    run = run_of(study_of("grid-linear"), tmp_path / "run")
    with pytest.raises(MismatchError):
        export_controller(run, format="modelica")
    assert not list(run.path.glob("*.mo"))
