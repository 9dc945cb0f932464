"""A linear model from an FMU's directional derivatives. It is used only if it fits the runs."""

from dataclasses import dataclass

import numpy as np

from cosim._fmu.instance import InstanceError
from cosim._fmu.lanes import Lanes
from cosim._fmu.ports import Layout
from cosim._fmu.program import Program
from fmu_models.reading.description import Description
from fmu_models.reading.names import READ, Element, Names, Selection
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError

_MOST_STATES = 500


@dataclass(frozen=True, eq=False)
class Derivatives:
    states: list[Element]
    rates: list[Element]
    inputs: Selection
    outputs: Selection

    def sampled(self, lanes: Lanes, sample_time: float) -> tuple[Array, Array, Array] | None:
        """A, B and C of the first lane, as it is now. The inputs' last values are states too."""
        from scipy.linalg import expm

        knowns, unknowns = (
            [*self.states, *self.inputs.elements],
            [*self.rates, *self.outputs.elements],
        )
        of, by, n = Layout(unknowns), Layout(knowns), len(self.states)
        try:
            jacobian = lanes.jacobian(of, by)[np.ix_(of.columns(unknowns), by.columns(knowns))]
        except (InstanceError, InputError):  # it refuses, or its binary lacks the function
            return None
        if not np.isfinite(jacobian).all():
            return None
        jacobian[:, n:] *= self.inputs.scale
        step = expm(np.r_[jacobian[:n], np.zeros((len(self.inputs), len(knowns)))] * sample_time)
        return (
            step * (np.arange(len(step)) < n),
            step[:, n:],
            jacobian[n:] * self.outputs.scale[:, None],
        )


def offered(
    description: Description, program: Program, inputs: Selection, outputs: Selection
) -> Derivatives | None:
    """Both standards give derivatives with respect to states and real inputs."""
    model = description.model
    interface = model.modelExchange if program.integrated else model.coSimulation
    are_inputs = all(one.variable.causality == "input" for one in inputs.elements)
    are_real = all(one.variable.is_real for one in (*inputs.elements, *outputs.elements))
    rates = [unknown.variable for unknown in model.derivatives]
    if not (interface.providesDirectionalDerivative and are_inputs and are_real and rates):
        return None
    if any(rate.derivative is None for rate in rates) or len(rates) > _MOST_STATES:
        return None
    names = Names(description)
    states, derivatives = (
        [element for one in variables for element in names.find(one.name, READ, "plant")]
        for variables in ([rate.derivative for rate in rates], rates)
    )
    fits = len(states) == len(derivatives) <= _MOST_STATES
    return Derivatives(states, derivatives, inputs, outputs) if fits else None
