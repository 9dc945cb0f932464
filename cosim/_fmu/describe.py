"""What an FMU holds, for `neuralpi inspect`. None of its code is run."""

import math
from pathlib import Path
from typing import Any

from cosim._fmu.clock import declared_start, declared_step
from cosim._fmu.feedthrough import direct_inputs
from fmu_models.reading.description import Description, Variable, read_description
from neuralpi.common.files import PathLike

_CAPABILITIES = {
    "variable_step": "canHandleVariableCommunicationStepSize",
    "one_instance_per_process": "canBeInstantiatedOnlyOncePerProcess",
    "needs_execution_tool": "needsExecutionTool",
    "get_and_set_state": "canGetAndSetFMUstate",
    "serialize_state": "canSerializeFMUstate",
    "event_mode": "hasEventMode",
}


def describe_fmu(file: PathLike) -> dict[str, Any]:
    """Plain values, fit for JSON. `feedthrough` is None for an output that does not declare it."""
    description = read_description(Path(file))
    description.warn_of_faults()
    model, variables = description.model, description.variables
    interfaces = {
        "co-simulation": model.coSimulation,
        "model-exchange": model.modelExchange,
        "scheduled-execution": model.scheduledExecution,
    }
    offered = {name: interface for name, interface in interfaces.items() if interface}
    usual = next(iter(offered.values()), None)
    follows = direct_inputs(
        description, with_causality(description, "output"), with_causality(description, "input")
    )
    return {
        "name": model.modelName or "",
        "description": model.description or "",
        "fmi_version": model.fmiVersion,
        "tool": model.generationTool or "",
        "interfaces": list(offered),
        "platforms": description.platforms,
        "sources": description.has_sources,
        "capabilities": {
            name: bool(getattr(usual, attribute, False))
            for name, attribute in _CAPABILITIES.items()
        },
        "step": declared_step(description),
        "start_time": declared_start(description),
        "stop_time": description.experiment("stopTime"),
        "feedthrough": {name: inputs for name, inputs in follows.items() if inputs != []},
        "warnings": description.faults,
        "variables": [_variable(variable) for variable in variables],
    }


def with_causality(description: Description, causality: str) -> list[Variable]:
    return [one for one in description.variables if one.causality == causality and not one.is_alias]


def start_value(variable: Variable) -> Any:
    """As the XML lists it: one value may stand for a whole array. What is not finite stays text."""
    if variable.start is None or not variable.is_numeric:
        return variable.start
    values = [_value(word, variable) for word in variable.start.split()]
    return values[0] if len(values) == 1 else values


def _value(word: str, variable: Variable) -> Any:
    if variable.type == "Boolean":
        return word in ("true", "1")
    try:
        number = float(word) if variable.is_real else int(word)
    except ValueError:
        return word
    return number if abs(number) < math.inf else word


def _variable(variable: Variable) -> dict[str, Any]:
    return {
        "name": variable.name,
        "causality": variable.causality,
        "variability": variable.variability,
        "type": variable.type,
        "shape": list(variable.shape),
        "unit": variable.unit,
        "start": start_value(variable),
        "description": variable.description,
    }
