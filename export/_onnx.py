"""A block as an ONNX file."""

import json

import onnx
from onnx import helper, numpy_helper

from export._block import Block
from export._checksum import IN_ONNX, graph_sha256
from export._onnx_ops import OnnxGraph
from export._self_check import Cases, check_onnx
from export.metadata import LAW, as_text
from neuralpi.common.version import __version__
from neuralpi.runs.law_storage import flatten_law
from neuralpi.systems.system import Ports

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
    written = OnnxGraph(block.step, block.weights, any_input="y")
    graph = helper.make_graph(
        written.nodes,
        block.name,
        _ports(block.arguments),
        _ports(block.results),
        [numpy_helper.from_array(array, name) for name, array in written.constants.items()],
    )
    fed_back = ", and likewise every other state" * (len(block.states) > 1)
    model = helper.make_model(
        graph,
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="neuralpi",
        producer_version=__version__,
        doc_string=(
            f"One sample of the controller. Start with s = 0, and feed s_next back as s{fed_back}."
        ),
    )
    texts = as_text(block.metadata)
    if "node" in block.metadata:
        texts[IN_ONNX] = graph_sha256(model)
    else:
        # ONNX Runtime warns of an initializer that no node reads, so those go with the outline.
        unread = {k: x.tolist() for k, x in block.weights.items() if k not in written.constants}
        texts[LAW] = json.dumps({"outline": flatten_law(block.law)[0], "arrays": unread})
    helper.set_model_props(model, texts)
    return model


def _ports(ports: Ports) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["B", port.size])
        for name, port in ports.items()
    ]
