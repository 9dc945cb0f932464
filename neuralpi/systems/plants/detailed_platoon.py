"""Vehicles in a line, with engine lag and air drag."""

import math

from neuralpi.common.arrays import Array
from neuralpi.study.detail import Detail
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.systems.plant import follow, substeps_for
from neuralpi.systems.plants.platoon import Platoon
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import Ops, Signal, Signals


class DetailedPlatoon(Platoon):
    """The engines move for half a step, the vehicles for a whole one, and the engines again."""

    spread = (*Platoon.spread, "engine_lag", "drag")

    def __init__(self, config: PlatoonPlant, sample_time: float, detail: Detail) -> None:
        super().__init__(config, sample_time)
        self.inputs |= {
            "engine_lag": Port(1, "s", "Time constant of the engine", None, detail.engine_lag),
            "drag": Port(1, "1/m", "Deceleration by drag, over speed squared", None, detail.drag),
        }
        engines = {"thrust": Port.at_nodes(self.nodes, "m/s²", "Acceleration by the engine")}
        self.outputs, self.states = self.outputs | engines, self.states | engines
        kappa = self.inputs["kappa"].default.max()
        self.substeps = substeps_for(max(kappa, math.sqrt(kappa / detail.engine_lag)), sample_time)

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        h, y, preferred = self.step_time, state["y"], inputs["preferred_speed"]
        actuators, action = self.actuators.advance(ops, state, inputs, h)
        leverage = inputs["kappa"] / inputs["rho"]

        def driven(thrust: Signal, y: Signal) -> Signal:
            demand = inputs["kappa"] * (preferred - y) + leverage * action
            return follow(ops, thrust, demand, h / 2, inputs["engine_lag"])

        def drag(speed: Signal) -> Signal:
            return inputs["drag"] * speed * ops.unary("abs", speed)

        thrust = driven(state["thrust"], y)
        push = thrust - leverage * inputs["d"] + drag(preferred)
        y = y + h * (push - drag(y + h / 2 * (push - drag(y))))
        return actuators | self.moved(ops, state, y) | {"thrust": driven(thrust, y)}

    def need(self, y: Signal, inputs: Signals) -> Array:
        preferred = inputs["preferred_speed"]
        drag = inputs["drag"] * (y * abs(y) - preferred * abs(preferred))
        return super().need(y, inputs) + inputs["rho"] / inputs["kappa"] * drag

    def damping(self, inputs: Signals) -> Array | None:
        return None
