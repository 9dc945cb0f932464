"""What a first study says, as far as an FMU's description tells."""

import math
import re
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from cosim._fmu.clock import declared_start, declared_step
from cosim._fmu.describe import with_causality
from fmu_models.reading.description import Description
from fmu_models.reading.names import DRIVE, READ, Element, Names
from neuralpi.common.errors import InputError

SETPOINT_STEP = 0.05
"""Of the set point, in a draft whose actuators allow that much."""
_SAMPLE_TIME, _DURATION, _SAMPLES = 0.01, 10.0, 2000
_NEARLY_FREE = 1e-12
_UNBOUNDED = 1e30
_DISTURBANCE = re.compile(r"(?i)load|dist|demand|noise|draw|amb|^d$")


@dataclass(frozen=True)
class Guesses:
    outputs: list[Element]
    inputs: list[Element]
    signs: list[int]
    setpoint: list[float]
    limits: list[tuple[float, float]]
    """Of each input, less its start value."""
    sample_time: float
    duration: float
    weight: float = _NEARLY_FREE
    derivative: bool = False
    measured: bool = False
    """Whether runs of the FMU gave the signs, the times and the weight."""
    step: float = SETPOINT_STEP
    """The largest step of the set point, as a share of it."""

    def priced(self, action: float) -> "Guesses":
        """An action of this size then costs a tenth of what an error of a whole step does."""
        step = self.step * min(map(abs, self.setpoint))
        return replace(self, weight=round_down(0.1 * step / action**2))


def guess(description: Description) -> Guesses:
    names = Names(description)
    outputs, inputs = _signals(description, names)
    declared = (description.experiment("stopTime") or 0) - declared_start(description)
    # Many tools declare 1 s whatever the model.
    duration = (
        _DURATION if declared <= 0 or 1 <= declared < _DURATION else float(f"{declared:.12g}")
    )
    wanted = _SAMPLE_TIME if 1 <= duration <= _SAMPLES * _SAMPLE_TIME else duration / _SAMPLES
    sample_time = fitting_sample_time(description, wanted)
    guesses = Guesses(
        outputs,
        inputs,
        [1] * len(inputs),
        setpoint_at([_start(one, names) for one in outputs]),
        [_limits(one, description) for one in inputs],
        sample_time,
        min(max(duration, 100 * sample_time), 1e6 * sample_time),
    )
    widest = max(upper - lower for lower, upper in guesses.limits)
    return guesses.priced(widest) if 0 < widest < math.inf else guesses


def setpoint_at(starts: list[float]) -> list[float]:
    """Where the outputs start, or 1 for those at zero. Outputs that are near each other get one."""
    starts = [x if 0 < abs(x) < _UNBOUNDED else 1.0 for x in starts]
    if np.ptp(starts) < 0.2 * min(map(abs, starts)):
        starts = [float(np.mean(starts))] * len(starts)
    return [float(f"{x:.6g}") for x in starts]


def fitting_sample_time(description: Description, wanted: float) -> float:
    """A round one near this, and a multiple of a step that the FMU insists on."""
    step, interface = declared_step(description), description.model.coSimulation
    if not step or not interface or interface.canHandleVariableCommunicationStepSize:
        return round_down(wanted)
    return float(f"{step * min(max(round(wanted / step), 1), 1000):.12g}")


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    return max(x for digit in (1, 2, 5) if (x := float(f"{digit}e{power}")) <= value * (1 + 1e-6))


def _signals(description: Description, names: Names) -> tuple[list[Element], list[Element]]:
    """Our own names where the FMU has them; else its first outputs, and as many inputs."""
    outputs, inputs = names.numbered("y", READ), names.numbered("u", DRIVE)
    if outputs and len(outputs) == len(inputs):
        return outputs, inputs
    found = []
    for causality, role in (("output", READ), ("input", DRIVE)):
        declared = with_causality(description, causality)
        if not declared:  # a master may also read a local variable, and set a tunable parameter
            declared = [one for one in description.variables if role.allows(one) and one.is_real]
            declared = [one for one in declared if role is DRIVE or one.causality == "local"]
        usable = [one for one in declared if role.allows(one) and one.size]
        if not usable:
            raise InputError(
                f"{description.file} has no numeric {causality}, so no loop can be closed around "
                f"it. Export it with the signals as top-level {causality}s."
            )
        first = [one for one in usable if one.is_real] or usable
        found.append([element for one in first for element in names.find(one.name, role, "plant")])
    outputs = found[0]
    inputs = [one for one in found[1] if not _DISTURBANCE.search(_stem(one))] or found[1]
    for measured in _families(outputs):
        for driven in _families(inputs):
            if len(measured) == len(driven) > 1:
                return measured, driven
    # Unequal counts mean that some are disturbances or extras, and nothing tells which.
    nodes = len(outputs) if len(outputs) == len(inputs) else 1
    return outputs[:nodes], inputs[:nodes]


def _stem(element: Element) -> str:
    return re.sub(r"[\d\[\],]", "", element.name)


def _families(elements: list[Element]) -> list[list[Element]]:
    """Those whose names differ only in numbers, in the order in which they first appear."""
    stems = list(dict.fromkeys(map(_stem, elements)))
    ordered = sorted(elements, key=lambda one: stems.index(_stem(one)))
    return [list(family) for _, family in groupby(ordered, _stem)]


def _start(output: Element, names: Names) -> float:
    """A start that is calculated often comes from a parameter that is named after it."""
    stem, _, index = output.name.partition("[")
    entries = [f"[{index}"] * bool(index) + [""]
    named = [stem + end + entry for end in ("_start", "0", "_0") for entry in entries]
    sources = [one for name in named if names.has(name) for one in names.find(name, READ, "plant")]
    starts = (one.variable.start_values()[one.position] for one in (*sources, output))
    return next((start for start in starts if not math.isnan(start)), 0.0)


def _limits(element: Element, description: Description) -> tuple[float, float]:
    declared = next(x for x in description.model.modelVariables if x.name == element.variable.name)

    def bound(attribute: str, otherwise: float) -> float:
        text = getattr(declared, attribute) or getattr(declared.declaredType, attribute, None)
        try:
            return float(text) if text and abs(float(text)) < _UNBOUNDED else otherwise
        except ValueError:
            return otherwise

    lower, upper = (x - element.start for x in (bound("min", -math.inf), bound("max", math.inf)))
    return (lower, upper) if lower < upper else (-math.inf, math.inf)
