import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from export import export_controller
from export._block import Block
from export._onnx import onnx_bytes
from export._self_check import probe
from export.metadata import read_law, read_metadata, weights_sha256
from export.untrained import export_untrained, law_onnx
from neuralpi import InputError, NeuralPIError, __version__, load_study, train
from neuralpi.runs.checkpoint import read_checkpoint, write_checkpoint
from neuralpi.runs.folder import trained_law, writing_run
from neuralpi.systems.functions import Curve
from neuralpi.systems.system import trace_step
from neuralpi.tracing.ops import NUMPY
from tests.export.drivers import onnx_step, run
from tests.export.laws import GAINS, KINDS, block_of, random_curve, study_of


@pytest.mark.parametrize("kind", KINDS)
def test_the_file_is_the_law_at_any_batch_size(kind, runs, exported):
    law, step, random = trained_law(runs(kind)), onnx_step(exported(kind)), np.random.default_rng(5)
    for batch in (1, law.nodes, 77):
        y, s = (
            law.setpoint + random.normal(size=(batch, law.nodes)),
            random.normal(size=(batch, law.nodes)),
        )
        inputs = {"y": y, "y_ref": np.full((batch, 1), law.setpoint), "s": s / 5}
        if law.edge_feedback:
            inputs["eta"] = random.uniform(-9, 9, (batch, law.nodes - 1))
        for name, wanted in trace_step(law).evaluate(NUMPY, inputs).items():
            np.testing.assert_allclose(step(**inputs)[name], wanted, rtol=0, atol=1e-12)
    assert weights_sha256(read_law(exported(kind))) == weights_sha256(law)


def test_ports_and_versions(exported):
    model = onnx.load(exported("platoon"))
    ports = {
        port.name: [size.dim_param or size.dim_value for size in port.type.tensor_type.shape.dim]
        for port in [*model.graph.input, *model.graph.output]
        if port.type.tensor_type.elem_type == onnx.TensorProto.DOUBLE
    }
    wide = {name: ["B", 20] for name in ("y", "s", "u", "w", "s_next")}
    assert ports == wide | {"y_ref": ["B", 1], "eta": ["B", 19]}
    assert model.ir_version == 8
    assert [(each.domain, each.version) for each in model.opset_import] == [("", 17)]
    assert [port.name for port in onnx.load(exported("grid")).graph.input] == ["y", "y_ref", "s"]


def test_fixed_gains_give_the_textbook_pi_without_torch(tmp_path):
    keys = GAINS | {"controller.design": 1}
    script = f"""
import sys
from export.metadata import read_law
from export.untrained import export_untrained
from neuralpi import load_study
from neuralpi.runs.folder import writing_run
with writing_run(load_study("ne39", {keys}), sys.argv[1]) as run:
    assert read_law(export_untrained(run, 10)) and "torch" not in sys.modules
"""
    assert run(sys.executable, "-c", script, tmp_path) == ""  # no warning of ONNX Runtime either
    e, s = np.linspace(-0.05, 0.05, 10)[None], np.full((1, 10), 0.01)
    result = onnx_step(tmp_path / "controller.onnx")(y=60 - e, y_ref=np.array([[60.0]]), s=s)
    np.testing.assert_allclose(result["u"], 8 * e + 20 * s, atol=1e-12)
    np.testing.assert_allclose(result["s_next"], s + 0.01 * e, atol=1e-15)


def test_weights_to_learn_are_not_exported_as_zeros(tmp_path):
    with writing_run(study_of("grid"), tmp_path) as new:
        for export in (lambda: export_untrained(new, 10), lambda: export_controller(new)):
            with pytest.raises(InputError, match="Train first"):
                export()


def test_probes_reach_the_limits_and_pass_the_last_knots(runs):
    law = trained_law(runs("platoon-tanh"))
    inputs, outputs = probe(law)
    for curve, x in ((law.p, inputs["y_ref"] - inputs["y"]), (law.r, inputs["s"])):
        assert (x.min(axis=0) < curve.knots[:, 0]).all()
        assert (x.max(axis=0) > curve.knots[:, -1]).all()
    assert (outputs["w"].max(axis=0) == law.limit).all()
    assert (outputs["w"].min(axis=0) == -law.limit).all()
    assert (abs(outputs["w"]) < law.limit).any(axis=0).all()


def test_a_trained_run_is_checked_against_its_free_parameters(tmp_path):
    keys = {"training.episodes": 2, "training.batch": 4, "cost.steps": 60, "controller.units": 3}
    trained = train(load_study("ne39", keys), tmp_path)
    good = export_controller(trained).read_bytes()
    assert good == law_onnx(trained)

    checkpoint = read_checkpoint(tmp_path / "checkpoint.safetensors")
    p = Curve(checkpoint.law.p.knots, checkpoint.law.p.slopes * (1 + 1e-9))
    altered = replace(checkpoint, law=replace(checkpoint.law, p=p))
    write_checkpoint(tmp_path / "checkpoint.safetensors", altered)
    with pytest.raises(NeuralPIError, match="failed its own check"):
        export_controller(trained)
    assert (tmp_path / "controller.onnx").read_bytes() == good


@pytest.mark.parametrize("units", [1, 2, 3, 8, 9, 33])
def test_the_search_finds_the_piece_for_any_number_of_knots(units):
    block = block_of(study_of("grid-design-1"))
    p = random_curve(np.random.default_rng(units), 10, units, 1)
    law = replace(block.law, p=p, limit=None)
    step = onnx_step(onnx_bytes(Block(law, block.metadata), probe(law)))
    e = np.linspace(-1.5, 1.5, 999)[:, None].repeat(10, axis=1)
    u = step(y=-e, y_ref=np.zeros((999, 1)), s=0 * e)["u"]
    corners = np.concatenate([[-2], p.knots[3], [2]])
    heights = np.concatenate([[0], np.cumsum(np.diff(corners) * p.slopes[3])])
    wanted = np.interp(e[:, 3], corners, heights - heights[units])
    np.testing.assert_allclose(u[:, 3], wanted, atol=1e-13)


def test_the_file_grows_linearly_even_with_a_hub():
    def size(nodes):
        keys = {"plant.vehicles": nodes, "plant.preferred_speed": 5, "plant.rho": 1}
        keys |= {"cost.weight": 1, "controller.units": 2}
        spokes = [[7, node] for node in range(1, nodes + 1) if node != 7]
        rim = [[1, node] for node in range(8, 14)]
        block = block_of(load_study("platoon", keys | {"controller.communication": spokes + rim}))
        return len(onnx_bytes(block, probe(block.law)))

    assert size(800) < 4.2 * size(200)


def test_a_single_link_keeps_full_precision():
    """ONNX Runtime folds one-entry factors into matrix products, as float32, where it can."""
    keys = {"plant.vehicles": 2, "plant.preferred_speed": 5, "plant.rho": 1, "cost.weight": 0.3}
    keys |= {"controller.communication": [[2, 1]], "controller.kind": "dense"}
    block = block_of(load_study("platoon", keys))
    inputs, outputs = cases = probe(block.law)
    result = onnx_step(onnx_bytes(block, cases))(**inputs)
    np.testing.assert_allclose(result["s_next"], outputs["s_next"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_diverged_row_leaves_the_others_alone(bad, exported):
    step = onnx_step(exported("grid"))
    inputs = {"y": np.full((3, 10), 59.99), "y_ref": np.full((3, 1), 60.0), "s": np.zeros((3, 10))}
    wanted = step(**inputs)
    inputs["y"][1] = inputs["s"][1] = bad
    for name, values in step(**inputs).items():
        np.testing.assert_array_equal(values[[0, 2]], wanted[name][[0, 2]])


def test_the_law_is_read_from_the_initializers_that_run(exported, tmp_path):
    model = onnx.load(exported("grid"))
    (slopes,) = (each for each in model.graph.initializer if each.name == "law.p.slopes")
    slopes.CopyFrom(numpy_helper.from_array(-numpy_helper.to_array(slopes), slopes.name))
    onnx.save(model, tmp_path / "flipped.onnx")
    assert (read_law(tmp_path / "flipped.onnx").p.slopes < 0).all()

    next(node for node in model.graph.node if node.op_type == "Min").op_type = "Max"
    onnx.save(model, tmp_path / "rewired.onnx")
    assert read_law(tmp_path / "rewired.onnx") is None

    del model.metadata_props[:]
    onnx.save(model, tmp_path / "foreign.onnx")
    assert read_law(tmp_path / "foreign.onnx") is None
    assert read_metadata(tmp_path / "foreign.onnx") == {}


def test_metadata(runs, exported):
    facts = read_metadata(exported("grid"))
    assert facts["limits"] == runs("grid").study.controller.limit
    assert facts["units"] == {"y": "Hz", "y_ref": "Hz", "u": "p.u.", "w": "p.u."}
    assert (facts["study"], facts["seed"], facts["version"]) == ("ne39", 0, __version__)
    assert (facts["sample_time"], facts["setpoint"], facts["names"][0]) == (0.01, 60, "bus 30")
    assert facts["weights_sha256"] != read_metadata(exported("grid-design-1"))["weights_sha256"]
