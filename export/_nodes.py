"""The controller cut into one block for each node, and the manifest that wires them."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from export._block import Block
from export._self_check import Cases
from export._symbols import Incidence, incidence
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve, DenseNetwork, Function
from neuralpi.systems.law import ControlLaw
from neuralpi.tracing.ops import NUMPY, Ops, Signal

MANIFEST = "manifest.json"


@dataclass(frozen=True, eq=False)
class NodeBlock(Block):
    """A law of one node, whose links and edges lead out of it.

    A step ends by sending the message of the *next* sample, which depends on the state alone. So
    no node waits for another within a sample, and together they equal the joint controller.
    """

    @property
    def name(self) -> str:
        return f"node_{self.metadata['node']}"

    @property
    def inputs(self) -> dict[str, list[str]]:
        received = [f"Message from node {number}" for number in self.metadata["neighbours"]]
        return super().inputs | ({"message_in": received} if received else {})

    @property
    def outputs(self) -> dict[str, list[str]]:
        sent = ["Message to all neighbours, for their next sample"]
        return super().outputs | ({"message_out": sent} if self.law.consensus else {})

    @property
    def edge_numbers(self) -> list[int]:
        return self.metadata["edge_numbers"]

    def _law_step(self, ops: Ops, inputs: Mapping[str, Signal]) -> dict[str, Signal]:
        signals = dict(inputs)
        if consensus := self.law.consensus:
            own = self._sent(ops, signals["s"])["message_out"]
            signs = incidence(consensus.links).signs
            signals["disagreement"] = signs * (own - signals.pop("message_in"))
        return super()._law_step(ops, signals)

    def _sent(self, ops: Ops, s: Signal) -> dict[str, Signal]:
        consensus = self.law.consensus
        return {"message_out": consensus.message(self.law.r(ops, s))} if consensus else {}


def refuse_dense(law: ControlLaw) -> None:
    functions = [law.p, law.r, law.edge_feedback and law.edge_feedback.psi]
    if any(isinstance(function, DenseNetwork) for function in functions):
        raise InputError(
            "A dense controller cannot be exported per node: each action needs every node's "
            'measurement. Leave out --per-node, or train with controller.kind = "neural".'
        )


def split(joint: Block, cases: Cases) -> Iterator[tuple[NodeBlock, Cases]]:
    """Each node's block, with its share of the joint controller's cases."""
    law = joint.law
    links = incidence(law.consensus.links) if law.consensus else None
    edges = incidence(law.edge_feedback.graph) if law.edge_feedback else None
    if law.consensus:
        states = cases.inputs["s"], cases.outputs["s_next"]
        received, sent = (law.consensus.message(law.r(NUMPY, s)) for s in states)
    for node in range(law.nodes):
        block = _node_block(joint, node, links, edges)
        inputs = {name: cases.inputs[name][:, [node]] for name in ("y", "s")}
        inputs["y_ref"] = cases.inputs["y_ref"]
        outputs = {name: values[:, [node]] for name, values in cases.outputs.items()}
        if edges:
            inputs["eta"] = _columns(cases.inputs["eta"], block.edge_numbers)
        if links:
            inputs["message_in"] = _columns(received, block.metadata["neighbours"])
            outputs["message_out"] = sent[:, [node]]
        yield block, Cases(inputs, outputs)


def manifest(joint: Block, format: str, files: Sequence[tuple[Block, str, bytes]]) -> str:
    nodes = [
        {
            "node": block.metadata["node"],
            "name": block.metadata["names"][0],
            "file": name,
            "sha256": hashlib.sha256(content).hexdigest(),
            "eta": block.edge_numbers,
            "message_in": block.metadata["neighbours"],
        }
        for block, name, content in files
    ]
    whole = {"format": 1, "file_format": format, "controller": joint.metadata, "nodes": nodes}
    return json.dumps(whole, indent=2) + "\n"


def _node_block(
    joint: Block, node: int, links: Incidence | None, edges: Incidence | None
) -> NodeBlock:
    law, own = joint.law, [node]
    consensus, feedback = law.consensus, law.edge_feedback
    neighbours, edge_numbers = [], []
    if consensus and links:
        mine, star = _star(links, node)
        neighbours = (consensus.links.heads[mine] + consensus.links.tails[mine] - node + 1).tolist()
        consensus = replace(
            consensus,
            links=star,
            gain=consensus.gain[mine],
            scale=consensus.scale[own],
            phi=_rows(consensus.phi, mine),
        )
    if feedback and edges:
        mine, star = _star(edges, node)
        edge_numbers = (mine + 1).tolist()
        feedback = replace(feedback, graph=star, psi=_rows(feedback.psi, mine))
    limit = None if law.limit is None else law.limit[own]
    part = replace(law, nodes=1, p=_rows(law.p, own), r=_rows(law.r, own), limit=limit)
    metadata = {
        **joint.metadata,
        "nodes": 1,
        "edges": len(edge_numbers),
        "names": [joint.metadata["names"][node]],
        "limits": None if limit is None else limit.tolist(),
        "node": node + 1,
        "neighbours": neighbours,
        "edge_numbers": edge_numbers,
    }
    if wiring := joint.metadata.get("wiring"):
        entries = {"y": own, "u": own, "eta": [number - 1 for number in edge_numbers]}
        metadata["wiring"] = {port: [wiring[port][k] for k in entries[port]] for port in wiring}
    return NodeBlock(replace(part, consensus=consensus, edge_feedback=feedback), metadata)


def _star(graph: Incidence, node: int) -> tuple[Any, Graph]:
    """A node's edges, and the graph in which it is node 0 and every other end lies outside."""
    is_tail = (graph.signs[graph.at(node)] < 0).astype(np.int64)
    return graph.edges[graph.at(node)], Graph(1, is_tail, 1 - is_tail)


def _rows(function: Function, rows: Any) -> Function:
    if isinstance(function, Curve):
        return Curve(function.knots[rows], function.slopes[rows])
    return function


def _columns(values: Array, numbers: Sequence[int]) -> Array:
    return values[:, np.array(numbers) - 1]
