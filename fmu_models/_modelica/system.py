"""A flat model in explicit form: every quantity in terms of time, states, inputs and parameters."""

from dataclasses import dataclass

from fmu_models._modelica.arrays import shaped
from fmu_models._modelica.faults import Fault, listing, located, unsupported
from fmu_models._modelica.flattening import Equation, FlatModel
from fmu_models._modelica.graph import Node, Scalar, Value, scalars_in, substitute
from fmu_models._modelica.solving import Definitions, find_circle, solve
from fmu_models._modelica.starts import given_starts, own_start, warn_of_unused_starts

Checks = list[tuple[Value, str]]

_EXCESS = (
    "this equation in {} has no unknown left to define: the model has too many equations, or ties "
    "states to each other (a higher index). Remove an equation or a state."
)
_INITIAL_EXCESS = "this initial condition on {} is one too many. Remove it, or a fixed = true."


@dataclass
class System:
    states: list[Scalar]
    values: Definitions
    """The derivatives and the algebraic variables."""
    parameters: Definitions
    """The parameters that follow from others, or that cannot be set."""
    initial: Definitions
    """The states and parameters that initialisation computes."""
    starts: dict[Scalar, float]
    """What an importer can set: parameters, inputs, and states with a plain start value."""
    checks: Checks
    initial_checks: Checks


def explicit_system(flat: FlatModel) -> System:
    used = set(scalars_in(*(side for equation in flat.equations for side in equation[:2])))
    states = [scalar for scalar in flat.scalars if scalar.derivative in used]
    unknowns = [
        scalar.derivative if scalar.derivative and scalar.derivative in used else scalar
        for scalar in flat.scalars
        if scalar.role == "unknown"
    ]
    solved = solve(flat.equations, unknowns, _EXCESS)
    _check_defined(unknowns, solved, flat.place, "equation")
    conditions = [condition for condition, _ in flat.assertions]
    explicit = substitute([*unknowns, *conditions], solved)
    values = dict(zip(unknowns, explicit, strict=False))
    checks = _with_messages(explicit[len(unknowns) :], flat.assertions)

    parameters = _dependent_parameters(flat)
    starts = {
        scalar: scalar.binding
        for scalar in flat.scalars
        if scalar.binding is not None and scalar not in parameters
    }
    defaults = starts | parameters
    starts |= {x: _input_start(x, defaults) for x in flat.scalars if x.role == "input"}
    initial, initial_checks = _initial_values(flat, states, values | parameters, starts)
    _check_derivatives([*initial.values(), *(test for test, _ in checks + initial_checks)], flat)
    # A parameter that rests on one which initialisation finds must be renewed along with it.
    later = [
        p for p, value in parameters.items() if not initial.keys().isdisjoint(scalars_in(value))
    ]
    initial |= zip(later, substitute([parameters[p] for p in later], initial), strict=True)
    return System(states, values, parameters, initial, starts, checks, initial_checks)


def _with_messages(conditions: list[Value], checks: Checks) -> Checks:
    return [(test, message) for test, (_, message) in zip(conditions, checks, strict=True)]


def _check_defined(unknowns: list[Scalar], solved: Definitions, place: str, kind: str) -> None:
    if missing := [unknown.name for unknown in unknowns if unknown not in solved]:
        with located(place):
            raise Fault(f"no {kind} defines {listing(missing)}. Add one for each.")


def _check_derivatives(values: list[Value], flat: FlatModel) -> None:
    for scalar in scalars_in(*values):
        if scalar.role == "derivative":
            with located(flat.place):
                raise unsupported(f"{scalar.name}, of a variable that is not a state,")


def _dependent_parameters(flat: FlatModel) -> Definitions:
    bound = {
        scalar: scalar.binding
        for scalar in flat.scalars
        if scalar.binding is not None and not _is_settable(scalar)
    }
    needs = {scalar: scalars_in(binding) for scalar, binding in bound.items()}
    circle = find_circle(needs)
    for scalar, needed in needs.items():
        with located(scalar.declared.place):
            if scalar in needed or scalar in circle:
                raise Fault(f"'{scalar.name}' is defined through itself. Remove the circle.")
            if varying := [x.name for x in needed if x.role != "parameter"]:
                raise Fault(
                    f"the parameter '{scalar.name}' depends on {listing(varying)}, which can vary. "
                    "Declare it as a variable."
                )
    return dict(zip(bound, substitute(list(bound), bound), strict=True))


def _is_settable(scalar: Scalar) -> bool:
    declared = scalar.declared
    is_closed = declared.modifier.final or "protected" in declared.prefixes
    return not (is_closed or scalar.frozen or isinstance(scalar.binding, Node))


def _input_start(scalar: Scalar, defaults: Definitions) -> float:
    declared = scalar.declared
    start = own_start(scalar)
    if values := declared.bound_values():
        start = shaped(values, declared.shape)[scalar.index] if scalar.index else values[0]
    [start] = substitute([start], defaults)
    if isinstance(start, Node):
        with located(declared.place):
            raise unsupported(f"a value that varies for the input '{scalar.name}'")
    return start


def _initial_values(
    flat: FlatModel, states: list[Scalar], known: Definitions, starts: dict[Scalar, float]
) -> tuple[Definitions, Checks]:
    """Solve the initial equations. A state that they leave open takes its start value."""
    free = [x for x in flat.scalars if x.role == "parameter" and x.binding is None]
    fixed = [
        x for x in flat.scalars if x.role == "unknown" and x.declared.attribute("fixed", x.index)
    ]
    written = [Equation(x, own_start(x), x.declared.place) for x in fixed] + flat.initial_equations
    sides = substitute([side for equation in written for side in equation[:2]], known)
    equations = [Equation(sides[2 * k], sides[2 * k + 1], e.place) for k, e in enumerate(written)]
    # Where there is a choice, equations go to the states that have no start value.
    given = given_starts(states, known)
    ranked = sorted(states, key=given.__contains__)
    solved = solve(equations, free + ranked, _INITIAL_EXCESS)
    _check_defined(free, solved, flat.place, "initial equation")

    pinned = set(fixed)
    warn_of_unused_starts(set(states) - given.keys() - solved.keys(), known)
    own = [given[x] if x in given and x not in pinned else own_start(x) for x in states]
    for state, start, default in zip(states, own, substitute(own, known), strict=True):
        if isinstance(start, Node):
            solved.setdefault(state, default)
        elif state in pinned or state not in solved:
            solved.pop(state, None)
            starts[state] = default
    needs = {scalar: scalars_in(value) for scalar, value in solved.items()}
    if circle := find_circle(needs) or [x for x, needed in needs.items() if x in needed]:
        with located(flat.place):
            raise unsupported(
                f"the loop in the start values of {listing([x.name for x in circle])}"
            )
    conditions = substitute([test for test, _ in flat.initial_assertions], known)
    explicit = substitute([*solved, *conditions], solved)
    checks = _with_messages(explicit[len(solved) :], flat.initial_assertions)
    return dict(zip(solved, explicit, strict=False)), checks
