"""The swing equations:  M ẏ = Pm + u − d − D (y − f) − E b sin(Eᵀθ),  θ̇ = 2π (y − f)."""

import math
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.study.native_plants import GridPlant
from neuralpi.study.schema import per_node
from neuralpi.systems.plant import Actuators, PlantModel, mean_decay, substeps_for
from neuralpi.systems.system import Port, defaults
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals

_MOST_DENSE_NODES = 50


class Grid(PlantModel):
    """A step moves the angles for half its time, solves each machine exactly under the flows there,
    and moves the angles again. That is of second order and, unlike forward Euler, adds no energy.
    """

    graph: Graph
    spread: tuple[str, ...] = ("inertia", "damping", "b")

    def __init__(self, config: GridPlant, sample_time: float, least_lag: float = 0.0) -> None:
        nodes = config.nodes

        def values(key: str) -> Array:
            return per_node(getattr(config, key), nodes, f"plant.{key}")

        self.sample_time, self.frequency = sample_time, config.frequency
        self.graph = lines = Graph.from_pairs(nodes, config.lines)
        self.actuators = Actuators(np.maximum(values("actuator_lag"), least_lag), "p.u.")
        b, ends = np.array([line[2] for line in config.lines]), np.c_[lines.heads, lines.tails]
        self.strengths, self.base_mva = b, config.base_mva
        buses = [f"bus {bus}" for bus in config.bus or []]
        self.node_names = tuple(buses or [f"machine {i + 1}" for i in range(nodes)])
        self.constants: dict[str, Any] = {
            "n": nodes,
            "m": lines.edges,
            "lines": (ends + 1).tolist(),
        }
        self.constants["frequency"] = config.frequency
        self.inputs = self.actuators.inputs | {
            "y_start": Port.at_nodes(nodes, "Hz", "Frequency at the start", config.frequency),
            "angle": Port.at_nodes(nodes, "rad", "Rotor angle at the start", values("angle")),
            "inertia": Port.at_nodes(nodes, "p.u. s/Hz", "Inertia", values("inertia")),
            "damping": Port.at_nodes(nodes, "p.u./Hz", "Damping", values("damping")),
            "b": Port(lines.edges, "p.u.", "The most that the line can carry", ends, b),
        }
        self.outputs = {
            "y": Port.at_nodes(nodes, "Hz", "Frequency"),
            "theta": Port.at_nodes(nodes, "rad", "Rotor angle"),
        }
        self.states = self.outputs | self.actuators.states
        # No swing mode is faster than a machine whose neighbours all swing against it.
        stiffness = 2 * (abs(lines.incidence) @ b)
        self.fastest_rate = math.sqrt(2 * math.pi * (stiffness / values("inertia")).max())
        self.substeps = substeps_for(self.fastest_rate, sample_time)

    def completed(self, ops: Ops, given: Signals) -> Signals:
        inputs = super().completed(ops, given)
        return inputs | {"Pm": self.electrical(ops, inputs["angle"], inputs["b"])}

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return defaults(self.states) | {"y": inputs["y_start"], "theta": inputs["angle"]}

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return {name: state[name] for name in self.outputs}

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self.swing(ops, state, inputs, inputs["Pm"])

    def swing(self, ops: Ops, state: Signals, inputs: Signals, mechanical: Signal) -> Signals:
        h, slip = self.step_time, state["y"] - self.frequency
        actuators, action = self.actuators.advance(ops, state, inputs, h)
        theta = state["theta"] + math.pi * h * slip
        net = mechanical + action - inputs["d"] - self.electrical(ops, theta, inputs["b"])
        exponent = inputs["damping"] * h / inputs["inertia"]
        gain = mean_decay(ops, exponent) * h / inputs["inertia"]
        slip = ops.unary("exp", -exponent) * slip + gain * net
        return actuators | {"y": self.frequency + slip, "theta": theta + math.pi * h * slip}

    def electrical(self, ops: Ops, theta: Signal, b: Signal) -> Signal:
        """Σ b sin(θi − θj), at the cost of a sine for each machine instead of each line."""
        sine, cosine = ops.unary("sin", theta), ops.unary("cos", theta)
        far_sine, far_cosine = (ops.neighbours(self.graph, b, x) for x in (sine, cosine))
        return sine * far_cosine - cosine * far_sine

    def need(self, y: Signal, inputs: Signals) -> Array:
        return inputs["damping"] * (y - self.frequency) + inputs["d"] - inputs["Pm"]

    def storage(self, state: Signals, rest: Signals, inputs: Signals) -> Array:
        eta, at_rest = self.angles(state), self.angles(rest)
        bend = np.cos(at_rest) - np.cos(eta) - np.sin(at_rest) * (eta - at_rest)
        kinetic = inputs["inertia"] * (state["y"] - rest["y"]) ** 2 / 2
        return kinetic.sum(axis=-1) + (inputs["b"] * bend).sum(axis=-1) / (2 * math.pi)

    def damping(self, inputs: Signals) -> Array | None:
        return inputs["damping"]

    def states_along(self, y: Array, eta: Array, inputs: Signals) -> Signals:
        slip = y - self.frequency
        turns = self.sample_time * (slip.cumsum(axis=0) - (slip + slip[0]) / 2)
        return {"y": y, "theta": inputs["angle"] + 2 * math.pi * turns}

    def angles(self, state: Signals) -> Array:
        return NUMPY.differences(self.graph, state["theta"])

    def can_carry(self, surplus: Array, inputs: Signals) -> bool:
        incidence, b, eta = self.graph.incidence, inputs["b"], np.zeros(self.graph.edges)
        # Only differences of angles matter, so the first node's is tied down.
        anchor, solve = diags_array(np.eye(1, self.nodes)[0]), spsolve
        if self.nodes <= _MOST_DENSE_NODES:
            incidence, anchor, solve = incidence.toarray(), anchor.toarray(), np.linalg.solve
        for _ in range(50):
            mismatch = surplus - incidence @ (b * np.sin(eta))
            if np.abs(mismatch).max() <= 1e-10 * (np.abs(surplus).max() + np.abs(b).sum()):
                return True
            try:
                step = solve((incidence * (b * np.cos(eta))) @ incidence.T + anchor, mismatch)
            except np.linalg.LinAlgError:  # an outage has left an island
                break
            eta = eta + incidence.T @ step
            if not np.abs(eta[b != 0]).max(initial=0) < math.pi / 2:
                break
        return False
