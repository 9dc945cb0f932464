"""The closed loop: plant, channel, controller, events and metrics as one system."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.systems.channel import Channel, MessageChannel
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Ports, defaults, prefixed, under
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals

Events = Callable[[Ops, Signal, Signals, Signals], Signals]
"""`events(ops, sample, drawn, values)`: those of `values` that differ at this sample.

The values are the plant's inputs, `y_ref`, and two that are 1 until something fails: `available`
for each actuator, and `link_up` for each link.
"""


def no_events(ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
    return {}


class Metric(Protocol):
    """A figure that builds up over a run. Its states start at their ports' defaults."""

    @property
    def states(self) -> Ports: ...

    def advance(self, ops: Ops, state: Signals, signals: Signals) -> Signals:
        """Take in a sample. `ClosedLoop.measure` lists the signals."""

    def result(self, ops: Ops, state: Signals) -> Signal: ...


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Its inputs are the `sample`, and what was drawn for the scenario, [batch, width] each.

    A draw that has the name of one of the plant's inputs, or `y_ref`, sets it from the start. The
    channels and the events take theirs by name too. `warm.X` is the plant's state X at the start.
    """

    plant: PlantModel
    controller: ControlLaw
    events: Events = no_events
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    delay: int = 0
    noise: Signal = 0.0
    messages: MessageChannel | None = None
    """Left out, messages arrive at once."""

    @cached_property
    def channel(self) -> Channel:
        measured = {k: port for k, port in self.controller.inputs.items() if k != "y_ref"}
        return Channel(measured, self.delay, self.noise)

    @cached_property
    def states(self) -> Ports:
        parts: dict[str, Any] = {
            "plant": self.plant,
            "channel": self.channel,
            "controller": self.controller,
        }
        parts |= {"messages": self.messages} if self.messages else {}
        parts |= prefixed("metrics", self.metrics)
        return {
            name: port
            for prefix, part in parts.items()
            for name, port in prefixed(prefix, part.states).items()
        }

    def initial_state(self, ops: Ops, drawn: Signals) -> Signals:
        start, law = self._at_start(ops, drawn), self.controller
        plant = self.plant.initial_state(ops, start) | under("warm", drawn)
        first = drawn | self.plant.observe(ops, plant, start) | {"sample": np.zeros(1)}
        state = defaults(self.states) | prefixed("plant", plant)
        state |= prefixed("channel", self.channel.initial_state(ops, first))
        if self.messages and law.initial_action is not None:
            sent = {"message": self.messages.consensus.message(law.initial_action)}
            state |= prefixed("messages", self.messages.initial_state(ops, sent))
        return state

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        state, decided = self.control(ops, state, inputs)
        for _ in range(self.plant.substeps):
            state = self.move(ops, state, inputs, decided)
        return self.measure(ops, state, inputs, decided)

    def control(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        """Measure, and decide on the actions."""
        values, law = self._values(ops, inputs, inputs["sample"]), self.controller
        outputs = self.plant.observe(ops, under("plant", state), values)
        channel, seen = self.channel.step(ops, under("channel", state), inputs | outputs)
        own, after = under("controller", state), state | prefixed("channel", channel)
        seen |= {"y_ref": values["y_ref"], "link_up": values["link_up"]}
        if self.messages:
            sent = inputs | {"message": law.message(ops, own)}
            messages, received = self.messages.step(ops, under("messages", state), sent)
            after, seen = after | prefixed("messages", messages), seen | received
        controller, actions = law.step(ops, own, seen)
        decided = {name: action * values["available"] for name, action in actions.items()}
        decided["r"] = law.integral_term(ops, own)
        return after | prefixed("controller", controller), decided

    def move(self, ops: Ops, state: Signals, inputs: Signals, decided: Signals) -> Signals:
        """One of the plant's own steps."""
        values = self._values(ops, inputs, inputs["sample"])
        values["u"] = values["u"] + decided["u"]  # an event may disturb the action
        return state | prefixed("plant", self.plant.advance(ops, under("plant", state), values))

    def measure(
        self, ops: Ops, state: Signals, inputs: Signals, decided: Signals
    ) -> tuple[Signals, Signals]:
        """Hand the metrics the sample that the plant has reached, and return its signals.

        Those are the `sample`, from 1; the values of `Events`; the plant's outputs and the error
        `e`; the controller's states; the actions `u` and `w` that led here, as delivered, and their
        integral term `r`; and what was drawn.
        """
        sample = inputs["sample"] + 1
        values = self._values(ops, inputs, sample)
        outputs = self.plant.observe(ops, under("plant", state), values)
        signals = inputs | under("controller", state) | values | outputs | decided
        signals |= {"sample": sample, "e": values["y_ref"] - outputs["y"]}
        for name, metric in prefixed("metrics", self.metrics).items():
            state = state | prefixed(name, metric.advance(ops, under(name, state), signals))
        return state, signals

    def results(self, ops: Ops, state: Signals) -> Signals:
        return {
            name: metric.result(ops, under(f"metrics.{name}", state))
            for name, metric in self.metrics.items()
        }

    def simulate(
        self, drawn: Mapping[str, Array], samples: int
    ) -> Iterator[tuple[Signals, Signals]]:
        """The state and the signals after each sample, in NumPy."""
        state = self.initial_state(NUMPY, dict(drawn))
        for sample in range(samples):
            state, signals = self.step(NUMPY, state, {**drawn, "sample": np.full(1, float(sample))})
            yield state, signals

    def _at_start(self, ops: Ops, drawn: Signals) -> Signals:
        given = {name: drawn[name] for name in self.plant.inputs if name in drawn}
        y_ref = drawn.get("y_ref", self.controller.setpoint)
        others = {"y_ref": y_ref, "available": 1.0, "link_up": 1.0}
        return self.plant.completed(ops, given) | others

    def _values(self, ops: Ops, drawn: Signals, sample: Signal) -> Signals:
        start = self._at_start(ops, drawn)
        return start | self.events(ops, sample, drawn, start)
