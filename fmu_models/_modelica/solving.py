"""Giving each equation one unknown, and solving it for that unknown."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from fmu_models._modelica.faults import Fault, OutsideSubsetError, listing, located, unsupported
from fmu_models._modelica.flattening import Equation
from fmu_models._modelica.graph import Node, Scalar, Value, make, scalars_in, walk

Definitions = dict[Scalar, Value]


def solve(equations: Sequence[Equation], unknowns: Sequence[Scalar], excess: str) -> Definitions:
    """Define an unknown by each equation. `excess` explains an equation that is left with none."""
    columns = {unknown: k for k, unknown in enumerate(unknowns)}
    rows = [[columns[x] for x in scalars_in(a, b) if x in columns] for a, b, _ in equations]
    matched = maximum_bipartite_matching(_incidence(rows, len(columns)), "column").tolist()
    for equation, column in zip(equations, matched, strict=True):
        if column < 0:
            named = scalars_in(equation.right, equation.left)
            names = listing([x.name for x in named if x.role != "parameter"] or ["parameters"])
            raise OutsideSubsetError(f"{equation.place}: {excess.format(names)}")
    chosen = {unknowns[k]: equation for equation, k in zip(equations, matched, strict=True)}
    needs = {unknowns[k]: [unknowns[j] for j in row] for k, row in zip(matched, rows, strict=True)}
    if loop := find_circle(needs):
        with located(chosen[loop[0]].place):
            raise unsupported(f"the algebraic loop in {listing([x.name for x in loop])}")
    return {unknown: _isolate(equation, unknown) for unknown, equation in chosen.items()}


def _incidence(rows: Sequence[Sequence[int]], width: int) -> csr_matrix:
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    entries = np.fromiter((k for row in rows for k in sorted(row)), np.int32, starts[-1])
    return csr_matrix((np.ones(len(entries), bool), entries, starts), shape=(len(rows), width))


def find_circle(needs: Mapping[Scalar, Sequence[Scalar]]) -> list[Scalar]:
    """Two or more scalars that all need one another, if there are any."""
    if not needs:
        return []
    numbers = {scalar: k for k, scalar in enumerate(needs)}
    rows = [[numbers[x] for x in needed if x in numbers] for needed in needs.values()]
    _, labels = connected_components(_incidence(rows, len(rows)), connection="strong")
    sizes = np.bincount(labels)
    largest = sizes.argmax()
    if sizes[largest] == 1:
        return []
    return [scalar for scalar, label in zip(needs, labels, strict=True) if label == largest]


def _isolate(equation: Equation, unknown: Scalar) -> Value:
    left, right, place = equation
    for side, other in ((left, right), (right, left)):
        if side is unknown and unknown not in scalars_in(other):
            return other
    residual = make("-", right, left)
    linear: dict[Node, tuple[Value, Value]] = {unknown: (1.0, 0.0)}
    with located(place):
        for node in walk([residual]):
            if any(isinstance(x, Node) and x in linear for x in node.operands):
                linear[node] = _linear_form(node, linear, unknown)
        slope, offset = linear.get(residual, (0, 0))
        if not isinstance(slope, Node) and slope == 0:
            raise Fault(f"'{unknown.name}' cancels out of its equation. Check the equation.")
    if isinstance(slope, Node) and slope.operation == "neg":
        return make("/", offset, slope.operands[0])
    return offset if slope == -1 else make("/", make("neg", offset), slope)


def _linear_form(
    node: Node, linear: Mapping[Node, tuple[Value, Value]], unknown: Scalar
) -> tuple[Value, Value]:
    """A node that holds the unknown, as slope × unknown + offset."""
    operation, operands = node.operation, node.operands
    holds = [isinstance(x, Node) and x in linear for x in operands]
    forms = [linear[x] if held else (0.0, x) for x, held in zip(operands, holds, strict=True)]
    slopes, offsets = zip(*forms, strict=True)
    if operation in ("+", "-", "neg"):
        return make(operation, *slopes), make(operation, *offsets)
    if operation in ("*", "/") and not holds[1]:
        return make(operation, slopes[0], operands[1]), _scaled(operation, *offsets)
    if operation == "*" and not holds[0]:
        return make("*", operands[0], slopes[1]), make("*", *offsets)
    if operation == "if" and not holds[0]:
        if not all(holds[1:]):
            raise unsupported(f"an if that defines '{unknown.name}' in only some of its branches")
        return make("if", operands[0], *slopes[1:]), make("if", *offsets)
    raise unsupported(f"an equation that is nonlinear in its unknown '{unknown.name}'")


def _scaled(operation: str, offset: Value, factor: Value) -> Value:
    return 0.0 if offset == 0 else make(operation, offset, factor)
