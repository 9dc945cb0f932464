"""The control law: the one step that is trained, exported and validated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Function
from neuralpi.systems.system import Port, Ports, defaults
from neuralpi.tracing.ops import Ops, Signal, Signals, picking


@dataclass(frozen=True, eq=False)
class Consensus:
    """Design 2: neighbours exchange messages until their marginal costs agree."""

    links: Graph
    gain: Any
    """Above zero, one for each link."""
    scale: Any
    """k, one for each node: marginal costs are equal where k r is."""
    power: int
    """The cost's power to exchange marginal costs; 0 to exchange k r itself."""
    phi: Function

    @property
    def senders(self) -> Any:
        """Each link is two one-way channels: first those from the tails, then those back."""
        return np.concatenate([self.links.tails, self.links.heads])

    @property
    def receivers(self) -> Any:
        return np.concatenate([self.links.heads, self.links.tails])

    def message(self, r: Signal) -> Signal:
        scaled = message = self.scale * r
        for _ in range(self.power - 2):
            message = message * scaled
        return message * float(self.power) if self.power else message

    def pull(self, ops: Ops, disagreement: Signal) -> Signal:
        """What each link, given its head's message minus its tail's, takes from the integrators."""
        return self.scale * ops.outflow(self.links, self.gain * self.phi(ops, disagreement))

    def pull_of_received(self, ops: Ops, message: Signal, received: Signal, up: Signal) -> Signal:
        """Likewise, where each channel holds what last arrived. `up` is 0 for a failed link."""
        both_ways = np.tile(np.arange(self.links.edges), 2)
        gain = ops.take(ops.broadcast(self.gain * up, self.links.edges), both_ways)
        pulls = gain * self.phi(ops, ops.take(message, self.receivers) - received)
        return self.scale * ops.linear(self._to_receivers, pulls)

    @cached_property
    def _to_receivers(self) -> Any:
        return picking(self.receivers, self.links.nodes).T.tocsr()


@dataclass(frozen=True, eq=False)
class EdgeFeedback:
    """A platoon's response to its gaps."""

    graph: Graph
    rest: float
    psi: Function
    limit: float | None

    def force(self, ops: Ops, eta: Signal) -> Signal:
        force = self.psi(ops, eta - self.rest)
        return force if self.limit is None else ops.clip(force, -self.limit, self.limit)


@dataclass(frozen=True, eq=False)
class Derivative:
    """q(e) − z, where z follows q(e). It is passive for any increasing q."""

    q: Function
    pace: Any
    """The share of the way that z goes in a sample, 1 − exp(−dt / τ), for each node."""


@dataclass(frozen=True, eq=False)
class SetpointFilter:
    """A share of each change of the set point passes at once, and the rest through a lag."""

    direct: Any
    pace: Any


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """Everything that a controller computes, as a `System` whose states all start at zero.

    Arrays have an entry for each node. They are NumPy's, or tensors or symbols where learned.
    """

    nodes: int
    sample_time: float
    setpoint: Any
    """One number, or one for each node."""
    p: Function
    r: Function
    limit: Any | None = None
    """The largest size of w. `lower` and `upper` take its place where the two sides differ."""
    consensus: Consensus | None = None
    edge_feedback: EdgeFeedback | None = None
    lower: Any | None = None
    upper: Any | None = None
    rate_limit: Any | None = None
    """Per second."""
    dead_band: Any | None = None
    derivative: Derivative | None = None
    measurement_pace: Any | None = None
    """The share of the way to a new measurement that its filter goes in a sample."""
    setpoint_filter: SetpointFilter | None = None
    integrates: bool = True
    initial_action: Any | None = None
    acts: Any | None = None
    """0 for a node that only measures and passes messages on. Its bounds only stop wind-up."""

    @property
    def bounds(self) -> tuple[Any | None, Any | None]:
        return (self.lower, self.upper) if self.limit is None else (-self.limit, self.limit)

    @cached_property
    def inputs(self) -> Ports:
        y = Port.at_nodes(self.nodes, meaning="Measured output", default=self.setpoint)
        ports = {"y": y, "y_ref": Port(1, meaning="Set point", default=self.setpoint)}
        if np.ndim(self.setpoint):
            ports["y_ref"] = Port.at_nodes(self.nodes, meaning="Set point", default=self.setpoint)
        if edges := self.edge_feedback:
            ends = np.c_[edges.graph.heads, edges.graph.tails]
            ports["eta"] = Port(edges.graph.edges, "", "Gap behind vehicle", ends, edges.rest)
        return ports

    @cached_property
    def outputs(self) -> Ports:
        meanings = {"u": "Action to apply", "w": "Action without edge feedback"}
        return {name: Port.at_nodes(self.nodes, meaning=text) for name, text in meanings.items()}

    @cached_property
    def states(self) -> Ports:
        filters = {
            "y_filtered": (self.measurement_pace, "Filtered output, less the study's set point"),
            "y_ref_filtered": (self.setpoint_filter, "Filtered set point, less the study's"),
            "z": (self.derivative, "Filter of the derivative term"),
        }
        meanings = {name: text for name, (term, text) in filters.items() if term is not None}
        if meanings:
            meanings["started"] = "1 after the first sample, from which the filters start"
        if self.rate_limit is not None:
            meanings["w_last"] = "The last action, less the initial one"
        meanings = {"s": "Integrator"} | meanings
        return {name: Port.at_nodes(self.nodes, meaning=text) for name, text in meanings.items()}

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return defaults(self.states)

    def integral_term(self, ops: Ops, state: Signals) -> Signal:
        if not self.integrates:
            return self._initial_action
        r = self.r(ops, state["s"])
        return r if self.initial_action is None else r + self.initial_action

    def message(self, ops: Ops, state: Signals) -> Signal:
        """What each node sends. It depends on the state alone, so no node waits for another."""
        assert self.consensus
        return self.consensus.message(self.integral_term(ops, state))

    def step(self, ops: Ops, state: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        """One sample. Messages arrive at once, unless `inputs` has what was `received`."""
        after = dict(state)
        error = self._error(ops, state, inputs, after)
        integral, response = self.integral_term(ops, state), self.p(ops, error)
        if self.derivative:
            q = self.derivative.q(ops, error)
            z = ops.where_positive(state["started"], state["z"], q)
            response, after["z"] = response + (q - z), z + self.derivative.pace * (q - z)
        wanted = (response if self.acts is None else self.acts * response) + integral
        w = self._limited(ops, wanted, state, after)
        if self.integrates:
            # No wind-up: an error that would push further past a limit is not integrated.
            rate = error if w is wanted else ops.where_positive((wanted - w) * error, 0.0, error)
            if self.consensus:
                rate = rate - self._pull(ops, self.consensus, integral, inputs)
            after["s"] = state["s"] + self.sample_time * rate
        u = w = w if self.acts is None else self.acts * w
        if edges := self.edge_feedback:
            forces = ops.outflow(edges.graph, edges.force(ops, inputs["eta"]))
            u = w - (forces if self.acts is None else self.acts * forces)
        return after, {"u": u, "w": w}

    @property
    def _initial_action(self) -> Signal:
        return np.zeros(self.nodes) if self.initial_action is None else self.initial_action

    def _error(self, ops: Ops, state: Signals, inputs: Signals, after: Signals) -> Signal:
        """Each filter starts from the first measurement, so that the action starts with no kick."""
        y, y_ref = inputs["y"], inputs["y_ref"]

        def held(name: str) -> Signal:
            return ops.where_positive(state["started"], state[name], y - self.setpoint)

        if "started" in state:
            after["started"] = np.ones(self.nodes)
        if self.measurement_pace is not None:
            last = held("y_filtered")
            after["y_filtered"] = last + self.measurement_pace * (y - self.setpoint - last)
            y = after["y_filtered"] + self.setpoint
        if shaping := self.setpoint_filter:
            last = held("y_ref_filtered")
            ahead = y_ref - self.setpoint - last
            after["y_ref_filtered"] = last + shaping.pace * ahead
            y_ref = last + shaping.direct * ahead + self.setpoint
        error = y_ref - y
        if self.dead_band is None:
            return error
        return error - ops.clip(error, -self.dead_band, self.dead_band)

    def _limited(self, ops: Ops, w: Signal, state: Signals, after: Signals) -> Signal:
        if self.rate_limit is not None:
            last, reach = state["w_last"] + self._initial_action, self.rate_limit * self.sample_time
            w = ops.clip(w, last - reach, last + reach)
        w = ops.clip(w, *self.bounds)
        if self.rate_limit is not None:
            after["w_last"] = w - self._initial_action
        return w

    @staticmethod
    def _pull(ops: Ops, consensus: Consensus, integral: Signal, inputs: Signals) -> Signal:
        message = consensus.message(integral)
        if "received" in inputs:
            up = inputs.get("link_up", 1.0)
            return consensus.pull_of_received(ops, message, inputs["received"], up)
        differences = ops.differences(consensus.links, message)
        return consensus.pull(ops, differences * inputs.get("link_up", 1.0))
