"""The outputs of a Modelica model that has no states, with no C compiler."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fmu_models._modelica.flattening import flatten
from fmu_models._modelica.graph import Node, make, walk
from fmu_models._modelica.lookup import find_model
from fmu_models._modelica.parsing import parse
from fmu_models._modelica.system import explicit_system
from neuralpi.common.arrays import Array


def evaluate_model(
    text: str, model: str, parameters: Mapping[str, Any], inputs: Mapping[str, Array]
) -> Array:
    """All outputs side by side, for each row of the inputs, which are scalars or vectors."""
    flat = flatten(find_model(parse(text, model), model), parameters)
    system, rows = explicit_system(flat), len(next(iter(inputs.values())))
    values: dict[Node, Any] = dict(system.starts.items())
    for scalar in flat.scalars:
        if scalar.role == "input":
            values[scalar] = inputs[scalar.declared.name][:, scalar.index[0] if scalar.index else 0]
    outputs = [system.values[x] for x in flat.scalars if "output" in x.declared.prefixes]

    def value_of(operand: Any) -> Any:
        return values[operand] if isinstance(operand, Node) else operand

    for node in walk(outputs, system.parameters):
        if node.operands:
            compute = np.frompyfunc(functools.partial(make, node.operation), len(node.operands), 1)
            values[node] = compute(*map(value_of, node.operands))
        elif node in system.parameters:
            values[node] = value_of(system.parameters[node])
    return np.array([np.broadcast_to(value_of(x), rows) for x in outputs], dtype=np.float64).T
