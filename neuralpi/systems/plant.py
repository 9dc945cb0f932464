"""What a plant's model offers, and the parts that models share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.systems.system import Port, Ports, defaults
from neuralpi.tracing.ops import Ops, Signal, Signals

OWN_INPUT = "fit."
"""What the inputs begin with that a model sets itself, and no study can name."""
_TINY = 1e-30
_RADIANS_IN_ONE_STEP = 0.5
_RADIANS_A_SUBSTEP = 0.15


class PlantModel(ABC):
    """A plant over one sample, in `substeps` steps of its own, with the action held.

    Its inputs are the action `u`, the load `d`, and each parameter that a scenario may change,
    `y_start` among them. Its outputs are `y`, the gaps `eta` if a controller can measure any, and
    whatever else is worth watching. No output depends on `u`.
    """

    inputs: Ports
    outputs: Ports
    states: Ports
    sample_time: float
    substeps: int = 1
    graph: Graph | None = None
    """The edges that join the nodes, where the model knows them."""
    spread: tuple[str, ...] = ()
    """The inputs that are physical parameters, which a parameter spread varies."""
    places: Mapping[str, Sequence[str]] = MappingProxyType({})
    """Its "lines" and its machines, "online", where each of them is an input of its own."""
    tightening: Mapping[str, float] = MappingProxyType({})
    """For a requirement that the true plant finds harder, the share of its limit to train for."""

    @property
    def nodes(self) -> int:
        return self.outputs["y"].size

    @property
    def step_time(self) -> float:
        return self.sample_time / self.substeps

    def completed(self, ops: Ops, given: Signals) -> Signals:
        """Every input at the start of a scenario that sets these, and what follows from them."""
        return defaults(self.inputs) | given

    def draw(self, drawn: Signals, count: int, random: np.random.Generator) -> Signals:
        """The inputs that it draws itself for these scenarios, such as its own uncertainty."""
        return {}

    def varying(self, ops: Ops, sample: Signal, values: Signals) -> Signals:
        """The inputs that it changes itself as time passes."""
        return {}

    @abstractmethod
    def initial_state(self, ops: Ops, inputs: Signals) -> Signals: ...

    @abstractmethod
    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        """The state one `step_time` later."""

    @abstractmethod
    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        """The outputs in this state."""

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        outputs = self.observe(ops, state, inputs)
        for _ in range(self.substeps):
            state = self.advance(ops, state, inputs)
        return state, outputs


class ContinuousPlant(PlantModel):
    """A plant that is given by its derivatives, and stepped by classical Runge-Kutta."""

    @abstractmethod
    def derivatives(self, ops: Ops, state: Signals, inputs: Signals) -> Signals: ...

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        h, rates = self.step_time, [self.derivatives(ops, state, inputs)]
        for reach in (h / 2, h / 2, h):
            ahead = {name: x + reach * rates[-1][name] for name, x in state.items()}
            rates.append(self.derivatives(ops, ahead, inputs))
        k1, k2, k3, k4 = rates
        return {n: x + h / 6 * (k1[n] + k4[n] + 2 * (k2[n] + k3[n])) for n, x in state.items()}


def substeps_for(fastest_rate: float, sample_time: float) -> int:
    """For a step of second order, and a mode of at most this many rad/s.

    A sample that is short enough is one step. Otherwise the steps are shorter still, as a
    controller that slow leaves the fast modes ringing, and their phase errors add up.
    """
    radians = fastest_rate * sample_time
    return 1 if radians <= _RADIANS_IN_ONE_STEP else math.ceil(radians / _RADIANS_A_SUBSTEP)


def mean_decay(ops: Ops, exponent: Signal) -> Signal:
    """The mean of exp(−x) from 0 to `exponent`, which may be zero."""
    exponent = ops.binary("maximum", exponent, _TINY)
    return -ops.unary("expm1", -exponent) / exponent


def follow(ops: Ops, x: Signal, target: Signal, time: float, lag: Signal) -> Signal:
    """Where a first-order lag is after this time. Exact, and stable for any lag down to zero."""
    return target + ops.unary("exp", -time / ops.binary("maximum", lag, _TINY)) * (x - target)


class Actuators:
    """An action and a load at each node. The action passes through a lag, if any node has one."""

    def __init__(self, lag: Array, unit: str) -> None:
        nodes = len(lag)
        self.inputs = {
            "u": Port.at_nodes(nodes, unit, "Control action"),
            "d": Port.at_nodes(nodes, unit, "Disturbance, which acts against the action"),
            "actuator_lag": Port.at_nodes(nodes, "s", "Time constant of the actuator", lag),
        }
        lagged = {"action": Port.at_nodes(nodes, unit, "The action after its lag")}
        self.states = lagged if np.any(lag) else {}

    def advance(
        self, ops: Ops, state: Signals, inputs: Signals, time: float
    ) -> tuple[Signals, Signal]:
        """The actuators' state after this time, and their mean action until then."""
        u, lag = inputs["u"], inputs["actuator_lag"]
        if not self.states:
            return {}, u
        share = mean_decay(ops, time / ops.binary("maximum", lag, _TINY))
        after = follow(ops, state["action"], u, time, lag)
        return {"action": after}, u + share * (state["action"] - u)
