"""The start value of each state and input."""

import logging
import math
from collections.abc import Mapping, Sequence

from fmu_models._modelica.faults import listing
from fmu_models._modelica.graph import Node, Scalar, Value, make, scalars_in
from fmu_models._modelica.modifiers import OVERRIDE

_OF_TYPE = 10**6  # the depth of a start that comes with the type
_LOG = logging.getLogger(__name__)


def own_start(scalar: Scalar) -> Value:
    """Its `start`, or else the value nearest zero within its bounds."""
    start = scalar.declared.attribute("start", scalar.index)
    if start is not None:
        return start
    start = 0.0
    for operation, name in (("max", "min"), ("min", "max")):
        bound = scalar.declared.attribute(name, scalar.index)
        if isinstance(bound, float) or (bound is not None and scalar.role == "input"):
            start = make(operation, start, bound)  # a state's start must stay a number, to be set
    return start


def given_starts(states: Sequence[Scalar], values: Mapping[Scalar, Value]) -> dict[Scalar, Value]:
    """The starts that are given for states, or for variables that equal a state or its negative.

    As the language's specification recommends, the one that is set nearest the top model holds.
    """
    best = {state: (_depth(state), own_start(state)) for state in states}
    for variable, value in values.items():
        state, is_negated = _without_signs(value)
        if variable.role == "unknown" and state in best and _depth(variable) < best[state][0]:
            start = own_start(variable)
            best[state] = _depth(variable), make("neg", start) if is_negated else start
    return {state: start for state, (depth, start) in best.items() if depth < math.inf}


def warn_of_unused_starts(unset: set[Scalar], values: Mapping[Scalar, Value]) -> None:
    """`unset` are the states for which nothing gives a start."""
    for variable, value in values.items() if unset else ():
        is_given = variable.role == "unknown" and _depth(variable) < _OF_TYPE
        if is_given and (states := [x.name for x in scalars_in(value) if x in unset]):
            _LOG.warning(
                "%s: the start of '%s' is only a guess, so it does not set %s. To make it hold, "
                "add fixed = true.",
                *(variable.declared.place, variable.name, listing(states)),
            )


def _depth(scalar: Scalar) -> float:
    """How far below the top model its start is set."""
    start = scalar.declared.modifier.children.get("start")
    if not start or not start.binding:
        return math.inf
    if start.binding.place == OVERRIDE:
        return -1
    instance = start.binding.scope.instance
    return _OF_TYPE if instance is None else instance.path.count(".") + bool(instance.path)


def _without_signs(value: Value) -> tuple[Value, bool]:
    is_negated = False
    while isinstance(value, Node) and value.operation == "neg":
        value, is_negated = value.operands[0], not is_negated
    return value, is_negated
