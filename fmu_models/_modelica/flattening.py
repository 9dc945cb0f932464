"""A model as one list of scalars and one of scalar equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.connections import Connections
from fmu_models._modelica.evaluation import Scope, condition, evaluate, iterate
from fmu_models._modelica.faults import Fault, located, unsupported
from fmu_models._modelica.functions import add_assertion
from fmu_models._modelica.graph import Node, Scalar, Value, is_truth, make, scalars_in, settle
from fmu_models._modelica.instances import Build, Instance
from fmu_models._modelica.modifiers import overrides


class Equation(NamedTuple):
    left: Value
    right: Value
    place: str


@dataclass
class FlatModel:
    place: str
    time: Scalar
    scalars: list[Scalar]
    equations: list[Equation]
    initial_equations: list[Equation]
    assertions: list[tuple[Value, str]]
    initial_assertions: list[tuple[Value, str]]


def flatten(model: syntax.Class, parameters: Mapping[str, Any]) -> FlatModel:
    build = Build()
    with located(model.place):
        given = overrides(parameters, Scope(build, model))
        instances = list(Instance(build, model, "", given, frozenset({"exposed"})).descendants())
    scalars = [scalar for instance in instances for scalar in instance.scalars()]
    for scalar in scalars:  # now, since an attribute such as `fixed` can freeze a parameter
        scalar.declared.attribute("fixed", scalar.index)
    scopes = [scope for instance in instances for scope in instance.scopes]
    connections = Connections()
    equations = _binding_equations(scalars)
    for scope in scopes:
        equations += _equations(scope.written_in.equations, scope, connections)
    equations += (Equation(*equation) for equation in connections.equations(scalars))
    lasting, build.assertions = build.assertions, []
    initial = []
    for scope in scopes:
        initial += _equations(scope.written_in.initial_equations, scope, None)
    return FlatModel(
        model.place, build.time, scalars, equations, initial, lasting, build.assertions
    )


def _binding_equations(scalars: list[Scalar]) -> list[Equation]:
    declared: dict[Any, list[Scalar]] = {}
    for scalar in scalars:
        if scalar.role == "unknown" and scalar.declared.modifier.binding:
            declared.setdefault(scalar.declared, []).append(scalar)
    return [
        Equation(scalar, value, primitive.modifier.binding.place)
        for primitive, members in declared.items()
        for scalar, value in zip(members, primitive.bound_values(), strict=True)
    ]


def _equations(
    clauses: Sequence[syntax.Clause], scope: Scope, connections: Connections | None
) -> list[Equation]:
    found: list[Equation] = []
    for place, content in clauses:
        with located(place):
            if isinstance(content, syntax.Equality):
                left, right = evaluate(content.left, scope), evaluate(content.right, scope)
                found += _scalar_equations(left, right, place)
            elif isinstance(content, syntax.Loop):
                for _ in iterate(content.indices, scope):
                    found += _equations(content.body, scope, connections)
            elif isinstance(content, syntax.Choice):
                found += _branch(content, scope, connections)
            elif isinstance(content, syntax.Connect) and connections:
                connections.connect(content, scope, place)
            else:
                add_assertion(content, scope)
    return found


def _scalar_equations(left: Value, right: Value, place: str) -> list[Equation]:
    if arrays.shape_of(left) != arrays.shape_of(right):
        raise arrays.mismatch(arrays.shape_of(left), arrays.shape_of(right))
    pairs = list(zip(arrays.elements(left), arrays.elements(right), strict=True))
    for side in (side for pair in pairs for side in pair):
        if isinstance(side, Instance):
            raise unsupported("an equation between whole records or components")
        if not isinstance(side, Node | int | float) or is_truth(side):
            raise Fault("both sides of an equation must be numbers. Check their types.")
    return [Equation(*pair, place) for pair in pairs]


def _branch(choice: syntax.Choice, scope: Scope, connections: Connections | None) -> list[Equation]:
    """Parameters choose a branch for good; any other condition chooses as the model runs."""
    if not choice.conditions:
        return _equations(choice.branches[0], scope, connections)
    test = condition(choice.conditions[0], scope)
    others = syntax.Choice(choice.conditions[1:], choice.branches[1:])
    if all(scalar.binding is not None for scalar in scalars_in(test)):
        if settle(test, "the condition"):
            return _equations(choice.branches[0], scope, connections)
        return _branch(others, scope, connections)
    yes = _equations(choice.branches[0], scope.within(test), None)
    no = _branch(others, scope.within(make("not", test)), None)
    if len(yes) != len(no):
        raise Fault(f"the branches have {len(yes)} and {len(no)} equations. Give each as many.")
    # Pair the equations that define the same variable, whatever their order.
    order = {id(equation.left): k for k, equation in enumerate(yes)}
    no.sort(key=lambda equation: order.get(id(equation.left), len(yes)))
    return [
        Equation(make("if", test, a.left, b.left), make("if", test, a.right, b.right), a.place)
        for a, b in zip(yes, no, strict=True)
    ]
