"""The native model. Both plants are  M ẏ = −D (y − y₀) + supply + u − d − flow(η),  η̇ = g Eᵀy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.study.native_plants import GridPlant
from neuralpi.study.schema import NativePlant, per_node
from neuralpi.tracing.ops import NUMPY, Ops, Signal


class NetworkState(NamedTuple):
    y: Signal
    eta: Signal
    actuator: Signal
    """The action after its lag; it equals the last action where there is no lag."""


@dataclass(frozen=True, eq=False)
class SampledNetwork:
    """A network over one sample time. Arrays are NumPy's, or tensors while training.

    The step moves the edges for half a sample, solves each node exactly under the flow there, and
    moves the edges again. That is of second order and, unlike forward Euler, adds no energy.
    """

    graph: Graph
    rest_output: Any
    supply: Any
    coupling: Any | None
    half_drift: float
    decay: Any
    gain: Any
    lag_decay: Any | None
    lag_mean: Any | None

    def step(self, ops: Ops, state: NetworkState, u: Signal, d: Signal) -> NetworkState:
        y, eta, actuator = state
        if self.lag_decay is not None:
            behind = actuator - u
            actuator, u = u + self.lag_decay * behind, u + self.lag_mean * behind
        else:
            actuator = u
        eta = eta + self.half_drift * ops.differences(self.graph, y)
        net = self.supply + u - d
        if self.coupling is not None:
            net = net - ops.outflow(self.graph, self.coupling * ops.unary("sin", eta))
        y = self.rest_output + self.decay * (y - self.rest_output) + self.gain * net
        return NetworkState(y, eta + self.half_drift * ops.differences(self.graph, y), actuator)


@dataclass(frozen=True, eq=False)
class Network:
    """The physical constants of a grid or a platoon, in the common form."""

    graph: Graph
    inertia: Array
    damping: Array
    rest_output: Array
    supply: Array
    coupling: Array | None
    """b, in flow = E b sin(η); None where the edges carry nothing."""
    edge_rate: float
    initial_eta: Array
    lag: Array

    @classmethod
    def of(cls, plant: NativePlant) -> "Network":
        def values(key: str) -> Array:
            return per_node(getattr(plant, key), plant.nodes, f"plant.{key}")

        if isinstance(plant, GridPlant):
            graph = Graph.from_pairs(plant.nodes, plant.lines)
            coupling = np.array([line[2] for line in plant.lines])
            eta = NUMPY.differences(graph, values("angle"))
            return cls(
                graph,
                inertia=values("inertia"),
                damping=values("damping"),
                rest_output=np.full(plant.nodes, plant.frequency),
                supply=NUMPY.outflow(graph, coupling * np.sin(eta)),
                coupling=coupling,
                edge_rate=2 * np.pi,
                initial_eta=eta,
                lag=values("actuator_lag"),
            )
        return cls(
            Graph.line(plant.nodes),
            inertia=values("rho") / values("kappa"),
            damping=values("rho"),
            rest_output=values("preferred_speed"),
            supply=np.zeros(plant.nodes),
            coupling=None,
            edge_rate=1.0,
            initial_eta=np.full(plant.nodes - 1, plant.gap),
            lag=values("actuator_lag"),
        )

    def need(self, setpoint: Any, load: Array) -> Array:
        """What each node's action must supply, less its outflow, to stay at the set point."""
        return self.damping * (setpoint - self.rest_output) + load - self.supply

    def initial_state(self, batch: int, outputs: Array | None = None) -> NetworkState:
        y = np.tile(self.rest_output, (batch, 1)) if outputs is None else outputs
        return NetworkState(y, np.tile(self.initial_eta, (batch, 1)), np.zeros_like(y))

    def sampled(self, sample_time: float) -> SampledNetwork:
        decay_exponent = self.damping * sample_time / self.inertia
        with np.errstate(divide="ignore"):
            lag_exponent = sample_time / self.lag
        has_lag = self.lag.any()
        return SampledNetwork(
            self.graph,
            self.rest_output,
            self.supply,
            self.coupling,
            half_drift=self.edge_rate * sample_time / 2,
            decay=np.exp(-decay_exponent),
            gain=_mean_decay(decay_exponent) * sample_time / self.inertia,
            lag_decay=np.exp(-lag_exponent) if has_lag else None,
            lag_mean=_mean_decay(lag_exponent) if has_lag else None,
        )


def _mean_decay(exponent: Array) -> Array:
    """The mean of exp(−x) from 0 to `exponent`, which may be zero or infinite."""
    return np.divide(-np.expm1(-exponent), exponent, out=np.ones_like(exponent), where=exponent > 0)
