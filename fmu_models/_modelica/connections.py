"""Connection sets: potentials are equal, and flows sum to zero."""

from collections.abc import Iterable, Iterator

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.evaluation import Scope, evaluate
from fmu_models._modelica.faults import Fault, unsupported
from fmu_models._modelica.graph import Scalar, Value, make
from fmu_models._modelica.instances import Instance

End = tuple[Scalar, bool]
"""A variable of a connector, and whether it is connected from within the model that owns it."""


class Connections:
    def __init__(self) -> None:
        self._sets: dict[End, list[End]] = {}
        self._places: dict[End, str] = {}

    def connect(self, clause: syntax.Connect, scope: Scope, place: str) -> None:
        values = [evaluate(reference, scope) for reference in clause]
        sides = [_is_own_connector(reference, scope) for reference in clause]
        for first, second in _pairs(*values):
            ends = (first, sides[0]), (second, sides[1])
            small, large = sorted((self._sets.setdefault(end, [end]) for end in ends), key=len)
            if small is not large:
                large += small
                self._sets.update(dict.fromkeys(small, large))
            self._places.update(dict.fromkeys(ends, place))

    def equations(self, scalars: Iterable[Scalar]) -> Iterator[tuple[Value, Value, str]]:
        for head, ends in self._sets.items():
            if head != ends[0]:
                continue
            if _is_flow(head[0]):
                total = 0
                for scalar, is_own in ends:
                    total = make("-" if is_own else "+", total, scalar)
                yield total, 0.0, self._places[head]
            else:
                yield from ((end[0], head[0], self._places[end]) for end in ends[1:])
        for scalar in scalars:
            if _is_flow(scalar) and (scalar, False) not in self._sets:
                yield scalar, 0.0, scalar.declared.place


def _is_flow(scalar: Scalar) -> bool:
    return "flow" in scalar.declared.prefixes


def _is_own_connector(reference: syntax.Reference, scope: Scope) -> bool:
    names = [name for name, _ in reference.parts]
    owner = scope.instance
    if owner and names[0] in owner.connectors:
        return True
    components = arrays.elements(owner.member(names[0])) if owner and len(names) > 1 else [None]
    if not components or _has_connector(components[0], names):
        return False
    raise Fault(f"'{reference.name}' is not a connector. Write an equation in place of connect().")


def _has_connector(component: Value, names: list[str]) -> bool:
    if not isinstance(component, Instance):
        return False
    component.member(names[1])
    return names[1] in component.connectors


def _pairs(first: Value, second: Value) -> Iterator[tuple[Scalar, Scalar]]:
    if arrays.shape_of(first) != arrays.shape_of(second):
        raise arrays.mismatch(arrays.shape_of(first), arrays.shape_of(second))
    for a, b in zip(arrays.elements(first), arrays.elements(second), strict=True):
        if isinstance(a, Instance) and isinstance(b, Instance) and a.parts.keys() == b.parts.keys():
            for name in a.parts:
                yield from _pairs(a.member(name), b.member(name))
        elif any(
            not isinstance(x, Instance) and getattr(x, "role", "parameter") == "parameter"
            for x in (a, b)
        ):
            raise unsupported("a parameter or constant in a connector")
        elif isinstance(a, Scalar) and isinstance(b, Scalar) and _is_flow(a) == _is_flow(b):
            yield a, b
        else:
            raise Fault("the two connectors have different variables. Connect equal kinds.")
