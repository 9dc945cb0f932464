"""The controller cut into one block for each node, and the manifest that wires them."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from export._block import Block, at_full_width
from export._self_check import Cases, compare, one_step
from export._share import NotLocalError, Share
from neuralpi.common.errors import InputError
from neuralpi.systems.law import Consensus, ControlLaw
from neuralpi.systems.system import Port, Ports, defaults, trace_step
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals
from neuralpi.tracing.symbols import SYMBOLS, input_symbol
from neuralpi.tracing.trace import Trace

MANIFEST = "manifest.json"


@dataclass(frozen=True, eq=False)
class _Messaging:
    """A law with its messages as ports, so that all that a node computes is local.

    A step ends by sending the message of the *next* sample, which depends on the state alone. So
    no node waits for another within a sample. A message is counted from its value at the start,
    which the receiver knows, so that every wire starts at zero.
    """

    law: ControlLaw
    consensus: Consensus

    @cached_property
    def inputs(self) -> Ports:
        ends = self.consensus.receivers
        return self.law.inputs | {"message_in": Port(len(ends), "", "Message from node", ends)}

    @cached_property
    def outputs(self) -> Ports:
        meaning = "Message to all neighbours, for their next sample"
        return self.law.outputs | {"message_out": Port.at_nodes(self.law.nodes, "", meaning)}

    @property
    def states(self) -> Ports:
        return self.law.states

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return self.law.initial_state(ops, inputs)

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        received = inputs["message_in"] + self._first[self.consensus.senders]
        after, outputs = self.law.step(ops, state, inputs | {"received": received})
        return after, outputs | {"message_out": self.sent(ops, after)}

    def sent(self, ops: Ops, state: Signals) -> Signal:
        return self.law.message(ops, state) - self._first

    @cached_property
    def _first(self) -> Any:
        return self.law.message(NUMPY, defaults(self.states))


@dataclass(frozen=True, eq=False)
class _Network(Block):
    """All nodes side by side, before they are cut apart."""

    @cached_property
    def messaging(self) -> _Messaging | None:
        law = self.law
        return _Messaging(law, law.consensus) if law.consensus and law.integrates else None

    @property
    def inputs(self) -> Ports:
        return (self.messaging or self.law).inputs | super().inputs

    @property
    def outputs(self) -> Ports:
        return (self.messaging or self.law).outputs

    @cached_property
    def step(self) -> Trace:
        return at_full_width(trace_step(self.messaging or self.law).outputs, self.results)

    @cached_property
    def preview(self) -> Trace:
        outputs = self.step.outputs
        if self.messaging:
            state = {name: input_symbol(name, port.size) for name, port in self.states.items()}
            outputs = outputs | {"message_out": self.messaging.sent(SYMBOLS, state)}
        return at_full_width(outputs, self.outputs)

    def entries_at(self, node: int) -> dict[str, Any]:
        """Of each port, the entries that are at a node, at its edges, or at no node at all."""
        entries = {
            name: np.arange(port.size)
            if port.nodes is None
            else np.flatnonzero((port.nodes.reshape(port.size, -1) == node).any(axis=1))
            for name, port in self.signals.items()
        }
        if self.messaging:
            channels, links = entries["message_in"], self.messaging.consensus.links.edges
            entries["message_in"] = channels[np.argsort(channels % links)]
        return entries | {f"{name}_next": entries[name] for name in self.states}


@dataclass(frozen=True, eq=False)
class NodeBlock(Block):
    """What one node computes. `law` is still that of the whole network."""

    network: _Network
    entries: Mapping[str, Any]
    share: Share

    @property
    def name(self) -> str:
        return f"node_{self.metadata['node']}"

    @property
    def inputs(self) -> Ports:
        return self._own(self.network.inputs)

    @property
    def outputs(self) -> Ports:
        return self._own(self.network.outputs)

    @property
    def states(self) -> Ports:
        return self._own(self.network.states)

    @cached_property
    def step(self) -> Trace:
        return self._part(self.network.step)

    @cached_property
    def preview(self) -> Trace:
        return self._part(self.network.preview)

    @cached_property
    def weights(self) -> dict[str, Any]:
        rows, whole = self.share.rows_of, self.network.weights
        return {name: rows[id(array)] for name, array in whole.items() if id(array) in rows}

    def numbers(self, port: str) -> list[int]:
        if port == "message_in":
            return self.metadata["neighbours"]
        return [int(entry) + 1 for entry in self.entries.get(port, [])]

    def _part(self, whole: Trace) -> Trace:
        return Trace({k: self.share.of(x, self.entries[k]) for k, x in whole.outputs.items()})

    def _own(self, ports: Ports) -> Ports:
        """The node is number 0 of its block. Its set point and its message are the block's."""
        own = {}
        for name, port in ports.items():
            if size := len(entries := self.entries[name]):
                is_edges = np.ndim(port.nodes) == 2 or name == "message_in"
                nodes = np.zeros((size, 2) if is_edges else size, dtype=np.int64)
                own[name] = Port(
                    size,
                    port.unit,
                    port.meaning,
                    None if name in ("y_ref", "message_out") else nodes,
                    np.broadcast_to(port.default, port.size)[entries],
                )
        return own


def split(joint: Block, cases: Cases) -> Iterator[tuple[NodeBlock, Cases]]:
    """Each node's block, with its share of the joint controller's cases."""
    network = _Network(joint.law, joint.metadata)
    if messaging := network.messaging:
        sent = messaging.sent(NUMPY, cases.inputs)[:, messaging.consensus.senders]
        together = one_step(messaging, cases.inputs | {"message_in": sent})
        compare("the network of nodes", together.outputs, cases.outputs)
        cases = together
    for node in range(joint.law.nodes):
        entries = network.entries_at(node)
        share = Share(entries)
        try:
            for name, result in network.step.outputs.items():
                share.of(result, entries[name])
        except NotLocalError:
            raise InputError(
                "A dense controller cannot be exported per node: each action needs every node's "
                'measurement. Leave out --per-node, or train with controller.kind = "neural".'
            ) from None
        block = NodeBlock(
            joint.law, _node_metadata(network, node, entries), network, entries, share
        )
        inputs = {name: cases.inputs[name][:, entries[name]] for name in block.arguments}
        outputs = {name: cases.outputs[name][:, entries[name]] for name in block.results}
        yield block, Cases(inputs, outputs)


def manifest(joint: Block, format: str, files: Sequence[tuple[Block, str, bytes]]) -> str:
    nodes = [
        {
            "node": block.metadata["node"],
            "name": block.metadata["names"][0],
            "file": name,
            "sha256": hashlib.sha256(content).hexdigest(),
            "eta": block.numbers("eta"),
            "message_in": block.numbers("message_in"),
        }
        for block, name, content in files
    ]
    whole = {"format": 1, "file_format": format, "controller": joint.metadata, "nodes": nodes}
    return json.dumps(whole, indent=2) + "\n"


def _node_metadata(network: _Network, node: int, entries: Mapping[str, Any]) -> dict[str, Any]:
    whole, edges = network.metadata, [int(edge) + 1 for edge in entries.get("eta", [])]
    metadata = {**whole, "nodes": 1, "edges": len(edges)}
    for key in ("names", "limits", "lower_limits", "upper_limits"):
        if whole.get(key):
            metadata[key] = [whole[key][node]]
    if isinstance(whole["setpoint"], list):
        metadata["setpoint"] = whole["setpoint"][node]
    if wiring := whole.get("wiring"):
        metadata["wiring"] = {port: [wiring[port][k] for k in entries[port]] for port in wiring}
    senders = network.messaging.consensus.senders if network.messaging else []
    neighbours = [int(senders[channel]) + 1 for channel in entries.get("message_in", [])]
    return metadata | {"node": node + 1, "neighbours": neighbours, "edge_numbers": edges}
