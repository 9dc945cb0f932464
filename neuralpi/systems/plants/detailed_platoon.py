"""Vehicles in a line, with engine lag and air drag."""

import math

from neuralpi.common.arrays import Array
from neuralpi.study.detail import Detail
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.systems.plant import follow, mean_decay, substeps_for
from neuralpi.systems.plants.platoon import Platoon
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import Ops, Signal, Signals

_STEPS_IN_A_LAG = 8


class DetailedPlatoon(Platoon):
    """The engines are solved exactly, under the demand and the drag at half-time."""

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
        # A short lag invites stiff edges, which ring for long and add up the errors of each step.
        in_the_lag = min(
            math.ceil(_STEPS_IN_A_LAG * sample_time / detail.engine_lag), _STEPS_IN_A_LAG
        )
        rate = max(kappa, math.sqrt(kappa / detail.engine_lag))
        self.substeps = max(substeps_for(rate, sample_time), in_the_lag)

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        h, y, preferred = self.step_time, state["y"], inputs["preferred_speed"]
        actuators, action = self.actuators.advance(ops, state, inputs, h)
        leverage = inputs["kappa"] / inputs["rho"]

        def drag(speed: Signal) -> Signal:
            return inputs["drag"] * speed * ops.unary("abs", speed)

        thrust, lag = state["thrust"], ops.binary("maximum", inputs["engine_lag"], 1e-30)
        push, behind = drag(preferred) - leverage * inputs["d"], mean_decay(ops, h / lag)
        halfway = y + h / 2 * (thrust + push - drag(y))
        for _ in range(2):  # the first pass finds the speed at half-time
            demand = inputs["kappa"] * (preferred - halfway) + leverage * action
            gain = h * (demand + behind * (thrust - demand) + push - drag(halfway))
            halfway = y + gain / 2
        moved = self.moved(ops, state, y + gain)
        # While the thrust changes, the trapezoidal rule is off by this, which stiff edges magnify.
        missed = h * (lag * (1 - behind) - h * behind / 2) * (thrust - demand)
        moved["eta"] = moved["eta"] + ops.differences(self.graph, missed)
        return actuators | moved | {"thrust": follow(ops, thrust, demand, h, lag)}

    def need(self, y: Signal, inputs: Signals) -> Array:
        preferred = inputs["preferred_speed"]
        drag = inputs["drag"] * (y * abs(y) - preferred * abs(preferred))
        return super().need(y, inputs) + inputs["rho"] / inputs["kappa"] * drag

    def damping(self, inputs: Signals) -> Array | None:
        return None
