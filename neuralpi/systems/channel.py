"""What lies between the plant and the controller, and between the controller's nodes."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from neuralpi.systems.law import Consensus
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals
from neuralpi.tracing.random import RandomDraw


@cache
def _ages(name: str, samples: int) -> list[str]:
    return [f"{name}.{age}" for age in range(1, samples + 1)]


def _history(ports: Ports, samples: int) -> Ports:
    return {each: port for name, port in ports.items() for each in _ages(name, samples)}


def _delayed(state: Signals, name: str, x: Signal, samples: int) -> tuple[Signals, list[Signal]]:
    """A delay line's next state, and the signal at every age from 0 to `samples`."""
    names = _ages(name, samples)
    line = [x, *map(state.__getitem__, names)]
    return dict(zip(names, line, strict=False)), line


@dataclass(frozen=True, eq=False)
class Channel:
    """Measurements on their way to the controller. Until a late one is due, it sees the first.

    Besides those of its ports it takes three inputs: a `bias` on y; the `delay` of a scenario, up
    to the channel's own; and either a `noise` on y, or a `seed` and the `sample` to draw it from.
    """

    inputs: Ports
    delay: int = 0
    noise: Any = 0.0
    """The standard deviation of the noise that it draws."""

    @property
    def outputs(self) -> Ports:
        return self.inputs

    @cached_property
    def states(self) -> Ports:
        return _history(self.inputs, self.delay)

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        first = self._measured(ops, inputs)
        return {name: first[name.partition(".")[0]] for name in self.states}

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        after: Signals = {}
        seen: Signals = {}
        for name, x in self._measured(ops, inputs).items():
            shifted, line = _delayed(state, name, x, self.delay)
            after, seen[name] = after | shifted, line[-1]
            if "delay" in inputs:
                for age in reversed(range(self.delay)):
                    seen[name] = ops.where_positive(inputs["delay"] - age, seen[name], line[age])
        return after, seen

    def _measured(self, ops: Ops, inputs: Signals) -> Signals:
        y = inputs["y"] + inputs["bias"] if "bias" in inputs else inputs["y"]
        if "noise" in inputs:
            y = y + inputs["noise"]
        elif np.any(self.noise):
            draw = RandomDraw("normal", self.inputs["y"].size, "noise")
            y = y + self.noise * ops.random(draw, inputs["seed"], inputs["sample"])
        return {name: inputs[name] for name in self.inputs} | {"y": y}


@dataclass(frozen=True, eq=False)
class MessageChannel:
    """Each link as two one-way channels. A receiver keeps the last message that reached it.

    Besides the `message` it takes the `sample`, and either a `chance` for each channel, from 0 to
    1, or a `seed` to draw that from.
    """

    consensus: Consensus
    loss: float = 0.0
    period: int = 1
    delay: int = 0
    """Like the period, in samples."""

    @cached_property
    def inputs(self) -> Ports:
        return {"message": Port.at_nodes(self.consensus.links.nodes, meaning="Message sent")}

    @cached_property
    def outputs(self) -> Ports:
        receivers = self.consensus.receivers
        return {"received": Port(len(receivers), "", "Last message received", receivers)}

    @cached_property
    def states(self) -> Ports:
        return _history(self.inputs, self.delay) | self.outputs

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        first = inputs["message"]
        received = {"received": ops.take(first, self.consensus.senders)}
        return dict.fromkeys(self.states, first) | received

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        after, line = _delayed(state, "message", inputs["message"], self.delay)
        received, sample = ops.take(line[-1], self.consensus.senders), inputs["sample"]
        if self.loss:
            chance = inputs.get("chance")
            if chance is None:
                draw = RandomDraw("uniform", self.outputs["received"].size, "messages")
                chance = ops.random(draw, inputs["seed"], sample)
            received = ops.where_positive(self.loss - chance, state["received"], received)
        if self.period > 1:
            sent = sample - self.delay
            since = sent - self.period * ops.unary("floor", (sent + 0.5) / self.period)
            received = ops.where_positive(since, state["received"], received)
        return after | {"received": received}, {"received": received}
