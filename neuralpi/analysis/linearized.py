"""A stand-in for a plant whose equations cannot be traced: its linearisation in each case."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neuralpi.analysis.operating_points import working_point
from neuralpi.analysis.responses import of_scenario
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.linear import Linearization, linearize
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals


@dataclass(frozen=True, eq=False)
class _Tangent:
    state: Signals
    inputs: Signals
    linear: Linearization


class LinearizedPlant(PlantModel):
    """About the point at which the first scenario of each case rests at its set point."""

    def __init__(self, scenarios: ScenarioModel) -> None:
        self._plant = plant = scenarios.plant
        self.inputs = plant.inputs | {"case": Port(1)}
        self.outputs, self.states, self.spread = plant.outputs, plant.states, plant.spread
        self.sample_time, self._tangents = plant.sample_time, []
        cases = max(1, len(scenarios.study.cases))
        final = scenarios.at(scenarios.of_validation(range(1, cases + 1)))
        for values in (of_scenario(final, case) for case in range(cases)):
            state, inputs = working_point(plant, values["y_ref"], values)
            inputs = {k: np.broadcast_to(inputs[k], port.size) for k, port in plant.inputs.items()}
            linear = linearize(plant, state, inputs, list(plant.inputs), list(plant.outputs))
            self._tangents.append(_Tangent(state, inputs, linear))

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return self._plant.initial_state(ops, inputs)

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self._affine(ops, state, inputs, self.states, lambda m: (m.next_state, m.a, m.b))

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self._affine(ops, state, inputs, self.outputs, lambda m: (m.output, m.c, m.d))

    def _affine(
        self, ops: Ops, state: Signals, inputs: Signals, ports: Ports, terms: Callable
    ) -> Signals:
        def away(signals: Signals, point: Signals, names: Ports) -> Signal:
            parts = [ops.broadcast(signals[k] - point[k], port.size) for k, port in names.items()]
            return ops.concatenate(parts)

        whole: Signal = 0.0
        for case, at in enumerate(self._tangents):
            constant, by_state, by_input = terms(at.linear)
            value = constant + ops.linear(by_state, away(state, at.state, self.states))
            value = value + ops.linear(by_input, away(inputs, at.inputs, self._plant.inputs))
            whole = ops.where_positive(inputs["case"] - case + 0.5, value, whole) if case else value
        ends = np.cumsum([0, *(port.size for port in ports.values())])
        return {name: ops.take(whole, np.arange(*ends[k : k + 2])) for k, name in enumerate(ports)}
