import hashlib
import json

import numpy as np
import pytest
from fmpy.validation import validate_fmu

from export import export_controller
from export.metadata import read_law, read_metadata
from neuralpi import InputError, load_study
from tests.export.drivers import Fmu, closed_loop, onnx_step
from tests.export.laws import DISTRIBUTED, THREE_VEHICLES, run_of, slow_except


def wiring(folder):
    return json.loads((folder / "manifest.json").read_text())["nodes"]


def inputs_of(node, inputs, messages):
    """What the manifest says that a node reads."""
    own = {"y": inputs["y"][:, [node["node"] - 1]], "y_ref": inputs["y_ref"]}
    if node["eta"]:
        own["eta"] = inputs["eta"][:, np.array(node["eta"]) - 1]
    if node["message_in"]:
        own["message_in"] = np.array([[messages[other - 1] for other in node["message_in"]]])
    return own


@pytest.mark.parametrize("kind", slow_except(DISTRIBUTED, "grid"))
def test_wired_onnx_nodes_equal_the_joint_controller(kind, runs, exported):
    folder = exported(kind, per_node=True)
    nodes = wiring(folder)
    steps = [onnx_step(folder / node["file"]) for node in nodes]
    results = [{"s_next": np.zeros((1, 1))} for _ in nodes]
    for inputs, outputs in closed_loop(runs(kind).study, exported(kind), samples=220):
        messages = [np.sum(result.get("message_out", 0.0)) for result in results]
        results = [
            step(s=result["s_next"], **inputs_of(node, inputs, messages))
            for node, step, result in zip(nodes, steps, results, strict=True)
        ]
        for name, wanted in outputs.items():
            assert abs(np.hstack([result[name] for result in results]) - wanted).max() < 1e-10


@pytest.mark.parametrize("format", slow_except(["fmu2", "fmu3"], "fmu3"))
def test_wired_fmu_nodes_equal_the_joint_controller(format, runs, exported, tmp_path):
    if format == "fmu2":
        run, folder = runs("grid"), exported("grid", format, per_node=True)
    else:
        run = run_of(load_study("platoon", THREE_VEHICLES), tmp_path / "run")
        folder = export_controller(run, format=format, per_node=True)
    nodes = wiring(folder)
    fmus = [Fmu(folder / node["file"], tmp_path / node["file"]).initialize() for node in nodes]
    for inputs, outputs in closed_loop(run.study, export_controller(run)):
        messages = [fmu.get("message_out")[0] for fmu in fmus]
        actions = [
            fmu.step(run.study.controller.sample_time, **inputs_of(node, inputs, messages))
            for node, fmu in zip(nodes, fmus, strict=True)
        ]
        assert abs(np.hstack(actions) - outputs["u"]).max() < 1e-10
    assert [validate_fmu(str(folder / node["file"])) for node in nodes[:3]] == [[], [], []]


def test_the_manifest_is_the_communication_graph(runs, exported):
    folder, study = exported("platoon", per_node=True), runs("platoon").study
    nodes = wiring(folder)
    wired = sorted((node["node"], other) for node in nodes for other in node["message_in"])
    links = [tuple(link) for link in study.controller.communication]
    assert wired == sorted(links + [link[::-1] for link in links])
    assert [nodes[k]["eta"] for k in (0, 1, 19)] == [[1], [1, 2], [19]]
    file = folder / nodes[4]["file"]
    assert nodes[4]["sha256"] == hashlib.sha256(file.read_bytes()).hexdigest()
    facts, joint = read_metadata(file), read_metadata(exported("platoon"))
    assert (facts["node"], facts["names"]) == (5, ["vehicle 5"])
    assert facts["weights_sha256"] == joint["weights_sha256"]
    assert read_law(file) is None


def test_dense_networks_cannot_be_split(runs):
    with pytest.raises(InputError, match="dense controller cannot be exported per node"):
        export_controller(runs("grid-dense"), per_node=True)
    assert not (runs("grid-dense").path / "nodes-onnx").exists()
