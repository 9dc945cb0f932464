"""A block as an ONNX file."""

import json
from collections.abc import Mapping, Sequence

import onnx
from onnx import helper, numpy_helper

from export._block import Block
from export._onnx_ops import OnnxOps
from export._self_check import Cases, check_onnx
from export.metadata import LAW, as_text
from neuralpi.common.version import __version__
from neuralpi.runs.law_storage import flatten_law

IR_VERSION = 8
OPSET = 17


def onnx_bytes(block: Block, cases: Cases) -> bytes:
    """The file, once the ONNX checker accepts it and ONNX Runtime reproduces `cases` with it."""
    model = _model(block)
    onnx.checker.check_model(model, full_check=True)
    content = model.SerializeToString(deterministic=True)
    check_onnx(content, cases)
    return content


def _model(block: Block) -> onnx.ModelProto:
    outline, weights = flatten_law(block.law)
    ops = OnnxOps(weights)
    inputs = {name: ops.input(name, len(entries)) for name, entries in block.inputs.items()}
    for name, signal in block.step(ops, inputs).items():  # type: ignore[arg-type]
        ops.output(name, signal)
    graph = helper.make_graph(
        ops.nodes,
        block.name,
        _ports(block.inputs),
        _ports(block.outputs),
        [numpy_helper.from_array(array, name) for name, array in ops.constants.items()],
    )
    model = helper.make_model(
        graph,
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="neuralpi",
        producer_version=__version__,
        doc_string="One sample of the controller. Start with s = 0, and feed s_next back as s.",
    )
    # ONNX Runtime warns of an initializer that no node reads, so such arrays go with the outline.
    unread = {name: array.tolist() for name, array in weights.items() if name not in ops.constants}
    law = json.dumps({"outline": outline, "arrays": unread})
    helper.set_model_props(model, as_text(block.metadata) | {LAW: law})
    return model


def _ports(ports: Mapping[str, Sequence[str]]) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["B", len(entries)])
        for name, entries in ports.items()
    ]
