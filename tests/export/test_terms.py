"""Every term that a law may have, in every format and per node."""

import functools
import json
import zipfile
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import onnx
import pytest
from fmpy.validation import validate_fmu

from export import export_controller
from export._self_check import probe
from export.metadata import read_law, read_metadata, weights_sha256
from neuralpi import load_study
from neuralpi.runs.checkpoint import Checkpoint, write_checkpoint
from neuralpi.runs.folder import CHECKPOINT, trained_law, writing_run
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import Derivative, SetpointFilter
from neuralpi.systems.system import defaults
from neuralpi.tracing.ops import NUMPY
from tests.export.drivers import Fmu, onnx_step, run
from tests.export.laws import THREE_VEHICLES, random_curve, random_law, slow_except
from tests.export.test_c import SANITIZERS, STRICT, sources
from tests.export.test_c import pytestmark as on_linux

PACE = np.array([0.2, 0.5, 0.9])
SIDES = {"limit": None, "lower": np.array([0.1, -0.3, -np.inf]), "upper": np.array([0.5, 0.2, 0.4])}
TERMS = {
    "derivative": {"derivative": Derivative(random_curve(np.random.default_rng(3), 3, 4, 1), PACE)},
    "measurement-filter": {"measurement_pace": PACE[::-1].copy()},
    "setpoint-filter": {"setpoint_filter": SetpointFilter(np.array([0.0, 0.3, 1.0]), PACE / 3)},
    "dead-band": {"dead_band": np.array([0.05, 0.0, 0.2])},
    "rate-limit": {"rate_limit": np.array([0.5, 2.0, 1.0])},
    "two-sides": SIDES,
    "initial-action": {"initial_action": np.array([0.3, -0.2, 0.1])},
    "setpoints": {"setpoint": np.array([5.0, 5.2, 5.5])},
    "idle-node": {"acts": np.array([0.0, 1.0, 1.0])},
}
TERMS["all"] = functools.reduce(dict.__or__, TERMS.values())
TERMS["droop"] = {"integrates": False, "limit": None, "lower": 0.0, "dead_band": 0.1}
TERMS["idle-droop"] = TERMS["droop"] | TERMS["idle-node"] | {"rate_limit": 1.0}
BUILT = slow_except(["all", "idle-droop", "droop"], "all")


@pytest.fixture(scope="module")
def run_with(tmp_path_factory):
    study = load_study("platoon", THREE_VEHICLES | {"controller.units": 4})

    def write(**terms):
        with writing_run(study, tmp_path_factory.mktemp("terms")) as made:
            law = replace(random_law(study, 3), **terms)
            write_checkpoint(made.path / CHECKPOINT, Checkpoint(law, np.zeros(0), finished=True))
        return made

    return write


@pytest.fixture(scope="module")
def export(run_with):
    """`export(terms, format)`: the law, and the path of its export."""
    made = functools.cache(lambda terms: run_with(**TERMS[terms]))

    @functools.cache
    def once(terms, format="onnx", per_node=False):
        file = export_controller(made(terms), format=format, per_node=per_node)
        return trained_law(made(terms)), file

    return once


def samples(law, count=150):
    """Inputs that swing in and out of every limit and band, and what NumPy makes of them."""
    random, state = np.random.default_rng(4), defaults(law.states)
    for k in range(count):
        inputs = {
            "y": law.setpoint + np.sin(k / 9 + np.arange(3)[None]) + random.normal(0, 0.02, (1, 3)),
            "y_ref": np.atleast_2d(law.setpoint) + 0.4 * (k // 60),
            "eta": random.uniform(1, 3, (1, 2)),
        }
        state, outputs = law.step(NUMPY, state, inputs)
        yield inputs, outputs, state


def own_inputs(node, inputs, messages):
    index = node["node"] - 1
    own = {
        "y": inputs["y"][:, [index]],
        "y_ref": inputs["y_ref"][:, [index % inputs["y_ref"].size]],
        "eta": inputs["eta"][:, np.array(node["eta"]) - 1],
    }
    received = [[messages[other - 1] for other in node["message_in"]]]
    return own | ({"message_in": np.array(received)} if node["message_in"] else {})


def fed_back(file):
    """The file as a function of its inputs alone. Whatever has an X_next starts at zero."""
    step, graph = onnx_step(file), onnx.load(file).graph
    state = {
        port.name: np.zeros((1, port.type.tensor_type.shape.dim[1].dim_value))
        for port in graph.input
        if f"{port.name}_next" in [output.name for output in graph.output]
    }

    def sample(**inputs):
        found = step(**inputs, **state)
        state.update({name: found[f"{name}_next"] for name in state})
        return found

    return sample


@pytest.mark.parametrize("terms", TERMS)
def test_onnx_joint_and_per_node(terms, export):
    (law, file), (_, folder) = export(terms), export(terms, per_node=True)
    nodes = json.loads((folder / "manifest.json").read_text())["nodes"]
    joint, parts = fed_back(file), [fed_back(folder / node["file"]) for node in nodes]
    messages = [0.0] * 3
    for inputs, outputs, state in samples(law):
        whole = joint(**inputs)
        found = [f(**own_inputs(x, inputs, messages)) for f, x in zip(parts, nodes, strict=True)]
        messages = [np.sum(one.get("message_out", 0.0)) for one in found]
        for name, wanted in (outputs | {f"{k}_next": x for k, x in state.items()}).items():
            assert whole[name].shape == (1, 3)
            assert abs(whole[name] - wanted).max() < 1e-12
            assert abs(np.hstack([one[name] for one in found]) - wanted).max() < 1e-12
    assert weights_sha256(read_law(file)) == weights_sha256(law)


@pytest.mark.parametrize("terms", BUILT)
def test_fmus_joint_and_per_node(terms, export, tmp_path):
    (law, file), (_, folder) = export(terms, "fmu2"), export(terms, "fmu3", per_node=True)
    nodes = json.loads((folder / "manifest.json").read_text())["nodes"]
    joint = Fmu(file, tmp_path / "joint").initialize()
    parts = [Fmu(folder / node["file"], tmp_path / node["file"]).initialize() for node in nodes]
    for inputs, outputs, state in samples(law):
        messages = [fmu.get("message_out")[0] if law.integrates else 0 for fmu in parts]
        joint.step(law.sample_time, **inputs)
        for fmu, node in zip(parts, nodes, strict=True):
            fmu.step(law.sample_time, **own_inputs(node, inputs, messages))
        for name, wanted in (outputs | state).items():
            assert abs(joint.get(name) - wanted).max() < 1e-12
            assert abs(np.hstack([fmu.get(name) for fmu in parts]) - wanted).max() < 1e-12
    assert validate_fmu(str(file)) == validate_fmu(str(folder / "node_1.fmu")) == []


@on_linux
@pytest.mark.parametrize("terms", BUILT)
def test_plain_c_starts_at_its_set_points(terms, export, tmp_path):
    law, file = export(terms, "fmu2")
    folder = sources(file, tmp_path)
    (folder / "main.c").write_text("""#include <stdio.h>
#include "controller.h"
int main(void) {
    static Controller c;
    controller_reset(&c);
    c.y[0] = 4.5, c.y[1] = 5.3, c.y[2] = 5.1, c.eta[0] = 2.2, c.eta[1] = 1.9;
    for (int k = 0; k < 50; k++)
        if (controller_preview(&c) || controller_step(&c)) return 1;
    return printf("%.17g %.17g %.17g", c.u[0], c.u[1], c.u[2]) < 0;
}
""")
    run("cc", *STRICT, *SANITIZERS, "controller.c", "main.c", "-lm", cwd=folder)
    state, inputs = defaults(law.states), {"y": np.array([4.5, 5.3, 5.1]), "y_ref": law.setpoint}
    for _ in range(50):
        state, outputs = law.step(NUMPY, state, inputs | {"eta": np.array([2.2, 1.9])})
    printed = np.array(run(folder / "a.out").split(), dtype=float)
    np.testing.assert_allclose(printed, outputs["u"], rtol=0, atol=1e-12)


def test_a_step_of_the_error_in_closed_form(run_with):
    """From an error of 0, a step e gives u0 + kp e + kd e (1 − pace)^k, and a ramp if limited."""
    gains = {"p": Curve.linear(np.full(3, 2.0)), "integrates": False, "limit": None}
    gains |= {"derivative": Derivative(Curve.linear(np.full(3, 5.0)), PACE), "dead_band": 0.1}
    gains |= TERMS["initial-action"]
    free, limited = (
        fed_back(export_controller(run_with(**gains, rate_limit=rate))) for rate in (None, 0.5)
    )
    fixed = {"y_ref": np.array([[5.2]]), "eta": np.full((1, 2), 2.0)}
    start = gains["initial_action"]
    for step in (free, limited):
        np.testing.assert_allclose(step(y=np.full((1, 3), 5.25), **fixed)["u"][0], start)
    for k in range(20):
        wanted = start + 0.5 * (2 + 5 * (1 - PACE) ** k)
        np.testing.assert_allclose(free(y=np.full((1, 3), 4.6), **fixed)["u"][0], wanted)
        ramp = start + 0.5 * 0.02 * (k + 1)
        np.testing.assert_allclose(
            limited(y=np.full((1, 3), 4.6), **fixed)["u"][0], ramp, atol=1e-15
        )


def test_ports_and_metadata(export):
    _, file = export("all")
    further = ["y_filtered", "y_ref_filtered", "z", "started", "w_last"]
    graph = onnx.load(file).graph
    assert [port.name for port in graph.input] == ["y", "y_ref", "s", "eta", *further]
    assert [x.name for x in graph.output] == ["u", "w", *(f"{x}_next" for x in ["s", *further])]
    assert graph.input[1].type.tensor_type.shape.dim[1].dim_value == 3
    facts, node = (
        read_metadata(file),
        read_metadata(export("all", per_node=True)[1] / "node_3.onnx"),
    )
    assert (facts["setpoint"], facts["states"]) == ([5.0, 5.2, 5.5], ["s", *further])
    assert (facts["limits"], facts["lower_limits"]) == (None, [0.1, -0.3, None])
    assert (node["setpoint"], node["lower_limits"], node["upper_limits"]) == (5.5, [None], [0.4])
    assert read_metadata(export("dead-band")[1]).keys() == facts.keys() - {
        "states",
        "lower_limits",
        "upper_limits",
    }


def test_an_fmu_declares_starts_ranges_and_dependencies(export, tmp_path):
    description = Fmu(export("all", "fmu2")[1], tmp_path).description
    named = {each.name: each for each in description.modelVariables}
    assert [float(named[f"y_ref[{i}]"].start) for i in (1, 2, 3)] == [5.0, 5.2, 5.5]
    assert (named["z[2]"].causality, float(named["z[2]"].start)) == ("local", 0)
    ranges = [[x and float(x) for x in (w.min, w.max)] for k, w in named.items() if k[:2] == "w["]
    assert ranges == [[0, 0], [-0.3, 0.2], [None, 0.4]]
    needs = {x.variable.name: {k.name for k in x.dependencies} for x in description.initialUnknowns}
    own = {f"{x}[3]" for x in ("y", "y_ref", "s", "y_filtered", "y_ref_filtered", "z", "started")}
    assert needs["w[3]"] == own | {"w_last[3]"}
    assert needs["u[3]"] == needs["w[3]"] | {"eta[2]"}


@pytest.mark.slow
def test_an_ssp_wires_nodes_with_every_term(export):
    archive = zipfile.ZipFile(export("all", "ssp", per_node=True)[1])
    wires = ElementTree.fromstring(archive.read("SystemStructure.ssd")).iterfind(".//{*}Connection")
    into = {
        (x.get("startElement"), x.get("startConnector"), x.get("endConnector"))
        for x in wires
        if x.get("endElement") == "node_3"
    }
    assert into == {
        ("plant", "y[3]", "y[1]"),
        ("plant", "eta[2]", "eta[1]"),
        ("node_1", "message_out", "message_in[1]"),
        ("node_2", "message_out", "message_in[2]"),
    }


def test_probes_reach_every_piece_behind_filters_and_a_dead_band(export):
    law, _ = export("all")
    inputs = probe(law).inputs
    state = {name: inputs[name] for name in law.states}
    error = law._error(NUMPY, state, inputs, {})
    for curve in (law.p, law.derivative.q):
        assert (error.min(axis=0) < curve.knots[:, 0]).all()
        assert (error.max(axis=0) > curve.knots[:, -1]).all()
        assert np.isclose(error[..., None], curve.knots[:, [0, 1, -2, -1]]).any(axis=(0, 2)).all()
    assert (inputs["started"] > 0).any()
    assert (inputs["started"] <= 0).any()
