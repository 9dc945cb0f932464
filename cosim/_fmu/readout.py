"""When a controller FMU's actions are read.

Co-simulation forbids a get after a set with no step between (FMI 2 §4.2.4, FMI 3 §4.2.1), so
`read = "before_step"` takes the first way that the FMU allows.
"""

import math
from collections.abc import Iterable
from enum import Enum

from cosim._fmu.feedthrough import direct_inputs
from cosim._fmu.instance import Steps
from fmu_models.reading.description import Description, Variable
from fmu_models.reading.names import listing
from neuralpi.common.errors import InputError

_SHORT_STEP = 1e-6
"""As a part of the whole step."""


class Readout(Enum):
    """Each value is what the report says of it."""

    AFTER_STEP = ""
    BEFORE_SETTING = (
        "before its inputs are set, as it declares that they do not follow those. That makes a "
        'sampled controller one sample late: give it read = "after_step"'
    )
    IN_EXCHANGE = "in model exchange, where they follow its inputs at once"
    IN_EVENT_MODE = "in event mode, where they follow its inputs at once"
    AFTER_SHORT_STEP = "after a millionth of each step, as FMI allows no reading before one"

    def notes(self) -> list[str]:
        return [f"The controller's actions are read {self.value}."] if self.value else []


def before_step(
    description: Description,
    interface: str,
    outputs: Iterable[Variable],
    inputs: Iterable[Variable],
    key: str,
) -> Readout:
    """`interface` is the study's key of that name."""
    stepped, exchange = description.model.coSimulation, description.model.modelExchange
    if interface == "model-exchange" or not stepped:
        return Readout.IN_EXCHANGE
    follows = direct_inputs(description, outputs, inputs)
    direct = [name for name, found in follows.items() if found != []]
    if not direct:
        return Readout.BEFORE_SETTING
    if description.version == 3 and stepped.hasEventMode:
        return Readout.IN_EVENT_MODE
    if stepped.canHandleVariableCommunicationStepSize:
        return Readout.AFTER_SHORT_STEP
    if exchange and interface == "auto":
        return Readout.IN_EXCHANGE
    other = (
        f'set {key}.interface = "model-exchange"'
        if exchange
        else "export it for model exchange or with a variable step"
    )
    raise InputError(
        f"{key}.read: {listing(direct)} of {description.file.name} may follow its inputs at once, "
        "and FMI forbids reading that before a step, which this FMU cannot shorten. "
        f'Set {key}.read = "after_step", or {other}.'
    )


def split_first(steps: Steps) -> tuple[Steps, Steps]:
    """A short step, and those that then remain."""
    (start, size), *later = steps
    middle = start + max(_SHORT_STEP * size, 16 * math.ulp(start))
    return [(start, middle - start)], [(middle, start + size - middle), *later]
