"""Vehicles in a line:  ẏ = κ (y₀ − y + (u − d) / ρ),  η̇ = Eᵀy."""

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.study.schema import per_node
from neuralpi.systems.plant import Actuators, PlantModel, substeps_for
from neuralpi.systems.system import Port, defaults
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals


class Platoon(PlantModel):
    """Speeds are solved exactly, and gaps by the trapezoidal rule."""

    graph: Graph
    base_mva: float | None = None
    spread: tuple[str, ...] = ("kappa", "rho", "preferred_speed")

    def __init__(self, config: PlatoonPlant, sample_time: float) -> None:
        nodes = config.nodes

        def values(key: str) -> Array:
            return per_node(getattr(config, key), nodes, f"plant.{key}")

        self.sample_time, self.graph = sample_time, Graph.line(nodes)
        self.node_names = tuple(f"vehicle {i + 1}" for i in range(nodes))
        self.constants = {"n": nodes, "gap": config.gap}
        self.actuators = Actuators(values("actuator_lag"), "m/s")
        speed, ends = values("preferred_speed"), np.c_[self.graph.heads, self.graph.tails]
        self.inputs = self.actuators.inputs | {
            "y_start": Port.at_nodes(nodes, "m/s", "Speed at the start", speed),
            "kappa": Port.at_nodes(nodes, "1/s", "How quickly speed adapts", values("kappa")),
            "rho": Port.at_nodes(nodes, "", "The action that shifts speed by 1 m/s", values("rho")),
            "preferred_speed": Port.at_nodes(nodes, "m/s", "Speed with no action", speed),
        }
        self.outputs = {
            "y": Port.at_nodes(nodes, "m/s", "Speed"),
            "eta": Port(nodes - 1, "m", "Gap behind the vehicle", ends, config.gap),
        }
        self.states = self.outputs | self.actuators.states
        self.substeps = substeps_for(values("kappa").max(), sample_time)

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return defaults(self.states) | {"y": inputs["y_start"]}

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return {name: state[name] for name in self.outputs}

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        actuators, action = self.actuators.advance(ops, state, inputs, self.step_time)
        share = -ops.unary("expm1", -inputs["kappa"] * self.step_time)
        y = state["y"] + share * (inputs["preferred_speed"] - state["y"])
        y = y + share / inputs["rho"] * (action - inputs["d"])
        return actuators | self.moved(ops, state, y)

    def moved(self, ops: Ops, state: Signals, y: Signal) -> Signals:
        """Speeds and gaps after a step in which the speeds went to `y`."""
        closing = ops.differences(self.graph, state["y"] + y)
        return {"y": y, "eta": state["eta"] + self.step_time / 2 * closing}

    def need(self, y: Signal, inputs: Signals) -> Array:
        return inputs["rho"] * (y - inputs["preferred_speed"]) + inputs["d"]

    def storage(self, state: Signals, rest: Signals, inputs: Signals) -> Array:
        return (inputs["rho"] / inputs["kappa"] * (state["y"] - rest["y"]) ** 2 / 2).sum(axis=-1)

    def damping(self, inputs: Signals) -> Array | None:
        return inputs["rho"]

    def states_along(self, y: Array, eta: Array, inputs: Signals) -> Signals:
        if eta.shape[-1] != self.graph.edges:
            travel = self.sample_time * (y.cumsum(axis=0) - (y + y[0]) / 2)
            eta = self.states["eta"].default + NUMPY.differences(self.graph, travel)
        return {"y": y, "eta": eta}
