"""The swing equations:  M ẏ = Pm + u − d − D (y − f) − E b sin(Eᵀθ),  θ̇ = 2π (y − f)."""

import math

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.study.native_plants import GridPlant
from neuralpi.study.schema import per_node
from neuralpi.systems.plant import Actuators, PlantModel, mean_decay, substeps_for
from neuralpi.systems.system import Port, defaults
from neuralpi.tracing.ops import Ops, Signal, Signals


class Grid(PlantModel):
    """A step moves the angles for half its time, solves each machine exactly under the flows there,
    and moves the angles again. That is of second order and, unlike forward Euler, adds no energy.
    """

    graph: Graph
    spread: tuple[str, ...] = ("inertia", "damping", "b", "actuator_lag")

    def __init__(self, config: GridPlant, sample_time: float, least_lag: float = 0.0) -> None:
        nodes = config.nodes

        def values(key: str) -> Array:
            return per_node(getattr(config, key), nodes, f"plant.{key}")

        self.sample_time, self.frequency = sample_time, config.frequency
        self.graph = lines = Graph.from_pairs(nodes, config.lines)
        self.actuators = Actuators(np.maximum(values("actuator_lag"), least_lag), "p.u.")
        b, ends = np.array([line[2] for line in config.lines]), np.c_[lines.heads, lines.tails]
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
