"""The swing equations, with lagging actuators, and a governor and reheat turbine at each node."""

import math

from neuralpi.common.arrays import Array
from neuralpi.study.detail import Detail
from neuralpi.study.native_plants import GridPlant
from neuralpi.systems.plant import follow, substeps_for
from neuralpi.systems.plants.grid import Grid
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import Ops, Signal, Signals


class DetailedGrid(Grid):
    """The turbines move for half a step, the machines for a whole one, and the turbines again."""

    spread = (*Grid.spread, "governor_gain", "governor_lag", "turbine_lag")

    def __init__(self, config: GridPlant, sample_time: float, detail: Detail) -> None:
        super().__init__(config, sample_time, detail.actuator_lag)
        # The reduced model has no ratings, so they are inferred from the inertia.
        per_inertia = 1 / (2 * detail.inertia_constant * detail.droop)
        gain = per_inertia * self.inputs["inertia"].default
        self.fast_share = self.constants["turbine_fast_share"] = detail.turbine_fast_share
        self.inputs |= {
            "governor_gain": Port.at_nodes(self.nodes, "p.u./Hz", "Rating over droop", gain),
            "governor_lag": Port(1, "s", "Time constant of the valve", None, detail.governor_lag),
            "turbine_lag": Port(1, "s", "Time constant of the reheater", None, detail.turbine_lag),
        }
        turbines = {
            "valve": Port.at_nodes(self.nodes, "p.u.", "Valve opening, from that at rest"),
            "reheat": Port.at_nodes(self.nodes, "p.u.", "Steam flow, from that at rest"),
        }
        self.outputs, self.states = self.outputs | turbines, self.states | turbines
        governing = min(per_inertia, math.sqrt(per_inertia / detail.governor_lag))
        self.substeps = substeps_for(max(self.fastest_rate, governing), sample_time)

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        half = self.step_time / 2

        def governed(valve: Signal, y: Signal) -> Signal:
            wanted = inputs["governor_gain"] * (self.frequency - y)
            return follow(ops, valve, wanted, half, inputs["governor_lag"])

        valve = governed(state["valve"], state["y"])
        reheat = follow(ops, state["reheat"], valve, half, inputs["turbine_lag"])
        turbine = self.fast_share * valve + (1 - self.fast_share) * reheat
        machines = self.swing(ops, state, inputs, inputs["Pm"] + turbine)
        reheat = follow(ops, reheat, valve, half, inputs["turbine_lag"])
        return machines | {"valve": governed(valve, machines["y"]), "reheat": reheat}

    def need(self, y: Signal, inputs: Signals) -> Array:
        return super().need(y, inputs) + inputs["governor_gain"] * (y - self.frequency)

    def damping(self, inputs: Signals) -> Array | None:
        return None
