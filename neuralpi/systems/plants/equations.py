"""A plant whose differential equations come from a compiler, as formulas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm, matrix_balance
from scipy.sparse import csr_array

from neuralpi.common.arrays import Array
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Port, Ports, defaults
from neuralpi.tracing.formulas import Formula, Formulas, Operand, inputs_read
from neuralpi.tracing.ops import Ops, Signal, Signals

STATE, INITIALISED = "x", "initialised"
"""The formulas' inputs besides the ports: the states, and the parameters that the start fixes."""


@dataclass(frozen=True, eq=False)
class Equations:
    formulas: list[Formula]
    inputs: Ports
    outputs: Ports
    state_names: list[str]
    rates: list[Operand]
    starts: list[Operand]
    initialised: list[Operand]
    """This and `starts` follow from the inputs at the start."""
    results: dict[str, list[Operand]]
    """For each output."""


@dataclass(frozen=True, eq=False)
class Method:
    """Classical Runge-Kutta, or with a `jacobian` an exponential method of order 1 or 2.

    That one solves x' = jacobian x exactly, however stiff or resonant, and only the rest to its
    order. For a linear plant, order 1 is exact.
    """

    substeps: int = 1
    order: int = 4
    jacobian: Array | None = None

    def __str__(self) -> str:
        name = "Runge-Kutta" if self.jacobian is None else "an exponential method"
        steps = "one step" if self.substeps == 1 else f"{self.substeps} steps"
        return f"{name} of order {self.order}, in {steps} a sample"


class EquationPlant(PlantModel):
    def __init__(self, equations: Equations, sample_time: float, method: Method) -> None:
        self.equations, self.sample_time, self.method = equations, sample_time, method
        self.substeps, self.outputs = method.substeps, equations.outputs
        self.inputs = dict(equations.inputs)
        # As from an FMU, an output shows the inputs of the step that led to it.
        observed = [x for listed in equations.results.values() for x in listed]
        read = inputs_read(equations.formulas, observed)
        self._held = [name for name in equations.inputs if name in read]
        self.states = {STATE: Port(len(equations.rates))} if equations.rates else {}
        self.states |= {f"held.{name}": self.inputs[name] for name in self._held}
        widths = {name: port.size for name, port in self.inputs.items()}
        widths |= {STATE: len(equations.rates), INITIALISED: len(equations.initialised)}

        def formulas(**results: list[Operand]) -> Formulas:
            return Formulas(equations.formulas, widths, results, frozenset({STATE, "u"}))

        self._rates, self._starts = formulas(x=equations.rates), formulas(x=equations.starts)
        self._initialised = formulas(**{INITIALISED: equations.initialised})
        self._results = formulas(**equations.results)

    @property
    def cost(self) -> int:
        """About how many multiplications a sample takes."""
        states, order = len(self.equations.rates), self.method.order
        products = 0 if self.method.jacobian is None else (2 * order - 1) * states**2
        return self.substeps * (order * (self._rates.size + states) + products)

    def completed(self, ops: Ops, given: Signals) -> Signals:
        inputs = defaults(self.inputs) | given
        return inputs | (self._initialised(ops, inputs) if self.equations.initialised else {})

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        state = self._starts(ops, inputs) if self.equations.rates else {}
        return state | self._holding(ops, inputs)

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        held = {name: state[f"held.{name}"] for name in self._held}
        return self._results(ops, inputs | held | state)

    def rates(self, ops: Ops, x: Signal, inputs: Signals) -> Signal:
        return self._rates(ops, inputs | {STATE: x})[STATE]

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        step = self._runge_kutta if self.method.jacobian is None else self._exponential
        moved = {STATE: step(ops, state[STATE], inputs)} if STATE in state else {}
        return moved | self._holding(ops, inputs)

    def _holding(self, ops: Ops, inputs: Signals) -> Signals:
        return {f"held.{k}": ops.broadcast(inputs[k], self.inputs[k].size) for k in self._held}

    def _runge_kutta(self, ops: Ops, x: Signal, inputs: Signals) -> Signal:
        h, slopes = self.step_time, [self.rates(ops, x, inputs)]
        for reach in (h / 2, h / 2, h):
            slopes.append(self.rates(ops, x + reach * slopes[-1], inputs))
        return x + h / 6 * (slopes[0] + slopes[3] + 2 * (slopes[1] + slopes[2]))

    def _exponential(self, ops: Ops, x: Signal, inputs: Signals) -> Signal:
        """Cox and Matthews' ETD1 and ETD2RK."""
        first, second, back = self._weights
        slope = self.rates(ops, x, inputs)
        ahead = x + ops.linear(first, slope)
        if self.method.order == 1:
            return ahead
        return ahead + ops.linear(second, self.rates(ops, ahead, inputs)) - ops.linear(back, slope)

    @cached_property
    def _weights(self) -> list[csr_array]:
        """h φ₁(hJ), h φ₂(hJ), and the latter times exp(hJ)."""
        balanced, (scales, _) = matrix_balance(self.method.jacobian, permute=False, separate=True)
        n, h = len(scales), self.step_time
        augmented = np.eye(3 * n, k=n)
        augmented[:n, :n] = h * balanced
        decay, first, second = np.split(expm(augmented)[:n], 3, axis=1)
        return [
            csr_array(h * scales[:, None] * m / scales) for m in (first, second, second @ decay)
        ]
