"""Instances of classes. A component is made when it is first named, so order does not matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.evaluation import Scope, evaluate
from fmu_models._modelica.faults import Fault, located, unsupported
from fmu_models._modelica.functions import call_function
from fmu_models._modelica.graph import Scalar, Value, settle
from fmu_models._modelica.lookup import PRIMITIVES, Lookup, check_usable
from fmu_models._modelica.modifiers import EMPTY, Modifier
from fmu_models._modelica.primitives import Primitive, element_name
from fmu_models._modelica.syntax import Class
from neuralpi.common.errors import suggestion

MAX_WORK = 10_000_000


class Build:
    """What all the instances of one model share."""

    call = staticmethod(call_function)

    def __init__(self) -> None:
        self.lookup = Lookup()
        self.time = Scalar("time", "time")
        self.assertions: list[tuple[Value, str]] = []
        self._packages: dict[Class, Instance] = {}
        self._work = 0

    def count_work(self, amount: int = 1) -> None:
        self._work += amount
        if self._work > MAX_WORK:
            raise Fault(f"the model has over {MAX_WORK:,} variables and loop turns. Reduce it.")

    def constant(self, owner: Class, name: str) -> Value:
        if owner not in self._packages:
            self._packages[owner] = Instance(self, owner, owner.name, EMPTY, frozenset())
        if "constant" not in self._packages[owner].parts[name].declaration.prefixes:
            raise Fault(f"'{name}' belongs to '{owner.name}', and is no constant. Pass it in.")
        return self._packages[owner].member(name)


class Part(NamedTuple):
    declaration: syntax.Declaration
    scope: Scope
    modifier: Modifier
    prefixes: frozenset[str]


class Instance:
    """`prefixes` pass to the components. "exposed" marks where inputs and outputs are the FMU's."""

    def __init__(
        self, build: Build, of: Class, path: str, modifier: Modifier, prefixes: frozenset[str]
    ) -> None:
        self.build = build
        self.path = path
        self.parts: dict[str, Part] = {}
        self.scopes: list[Scope] = []
        self.connectors: set[str] = set()
        self._members: dict[str, Value] = {}
        self._making: set[str] = set()
        if modifier.binding:
            raise unsupported(f"giving the whole {of.kind} '{path}' a value")
        self._inherit(of, modifier, prefixes)

    def _inherit(self, source: Class, modifier: Modifier, prefixes: frozenset[str]) -> None:
        check_usable(source)
        if any(scope.written_in is source for scope in self.scopes):
            raise unsupported(f"inheriting '{source.name}' twice")
        scope = Scope(self.build, source, self)
        self.scopes.append(scope)
        lookup = self.build.lookup
        for base, found in zip(source.bases, lookup.bases(source), strict=True):
            with located(base.place):
                passed = {k: v for k, v in modifier.children.items() if lookup.declarer(found, k)}
                around = Scope(self.build, source.parent or source) if source.is_short else scope
                own = Modifier.of(base.modification, around, base.place)
                merged = Modifier(children=passed).over(own, self.path or source.name)
                self._inherit(found, merged, prefixes | base.prefixes)
        for name, declared in source.declarations.items():
            with located(declared.place):
                if name in self.parts:
                    raise Fault(f"'{name}' is declared in a base class too. Remove one.")
                if source.classes and name in modifier.children and "constant" in declared.prefixes:
                    raise unsupported(
                        f"changing the constant '{name}' of a class that holds others"
                    )
                own = Modifier.of(declared.modification, scope, declared.place)
                merged = modifier.children.get(name, EMPTY).over(own, self._path_of(name))
            self.parts[name] = Part(declared, scope, merged, prefixes | declared.prefixes)
        for name in modifier.children:
            if name not in self.parts or not lookup.declarer(source, name):
                raise self._no_such_part(name, source)

    def _no_such_part(self, name: str, owner: Class) -> Fault:
        return Fault(
            f"'{self.path or owner.name}' has no component '{name}'. Correct the name."
            + suggestion(name, self.parts)
        )

    def _path_of(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name

    def member(self, name: str) -> Value:
        if name not in self._members:
            if name not in self.parts:
                raise self._no_such_part(name, self.scopes[0].written_in)
            with located(self.parts[name].declaration.place):
                if name in self._making:
                    raise Fault(f"'{name}' is defined through itself. Remove the circle.")
                self._making.add(name)
                self._make(name, self.parts[name])
        return self._members[name]

    def descendants(self) -> Iterator["Instance"]:
        yield self
        for name in self.parts:
            for element in arrays.elements(self.member(name)):
                if isinstance(element, Instance):
                    yield from element.descendants()

    def scalars(self) -> Iterator[Scalar]:
        for name in self.parts:
            yield from (x for x in arrays.elements(self.member(name)) if isinstance(x, Scalar))

    def _make(self, name: str, part: Part) -> None:
        declared, path = part.declaration, self._path_of(name)
        kind = self.build.lookup.find_class(declared.type_name, part.scope.written_in)
        if kind.kind == "connector":
            self.connectors.add(name)
        shape = self._shape(part)
        self.build.count_work(int(np.prod(shape)))
        if plain := self._as_primitive(kind, part.modifier, part.prefixes, path):
            type_name, modifier, prefixes = plain
            made = Primitive(
                path, type_name, shape, prefixes, modifier, declared.description, declared.place
            )
            self._make_primitive(name, made)
            return
        if kind.partial or kind.kind in ("function", "package"):
            what = "partial" if kind.partial else f"a {kind.kind}"
            raise Fault(f"'{declared.type_name}' is {what}, so '{name}' cannot be one. Check it.")
        prefixes = part.prefixes - (set() if kind.kind in ("connector", "record") else {"exposed"})
        instances = []
        for index in np.ndindex(shape):
            modifier = part.modifier.for_element(tuple(zip(index, shape, strict=True)))
            instances.append(
                Instance(self.build, kind, element_name(path, index), modifier, prefixes)
            )
        self._members[name] = arrays.shaped(instances, shape)

    def _shape(self, part: Part) -> tuple[int, ...]:
        sizes = []
        for axis, size in enumerate(part.declaration.dimensions):
            if size is not None:
                sizes.append(arrays.whole(evaluate(size, part.scope.outside_loops()), "a size"))
                continue
            given = arrays.shape_of(part.modifier.binding.value()) if part.modifier.binding else ()
            if axis >= len(given):
                name = self._path_of(part.declaration.name)
                raise Fault(f"the size of '{name}' is open. Give it a size, or an array as value.")
            sizes.append(given[axis])
        arrays.check_size(sizes)
        return tuple(sizes)

    def _as_primitive(
        self, kind: Class, modifier: Modifier, prefixes: frozenset[str], path: str
    ) -> tuple[str, Modifier, frozenset[str]] | None:
        """Follow definitions such as `type Speed = Real(unit = "m/s")` to a built-in type."""
        while kind not in PRIMITIVES.values():
            check_usable(kind)
            if len(kind.bases) != 1 or kind.declarations or kind.equations:
                return None
            base = kind.bases[0]
            own = Modifier.of(base.modification, Scope(self.build, kind), base.place)
            modifier, prefixes = modifier.over(own, path), prefixes | base.prefixes
            kind = self.build.lookup.bases(kind)[0]
        return kind.name, modifier, prefixes

    def _make_primitive(self, name: str, made: Primitive) -> None:
        made.check()
        scalars = made.scalars()
        if not made.is_constant:  # known at once, so that an element's value may name another
            self._members[name] = arrays.shaped(scalars, made.shape)
        if not made.is_parameter:
            return
        values = made.bound_values() or [made.default_value(scalar.index) for scalar in scalars]
        if made.is_constant:
            values = [settle(value, f"'{name}'") for value in values]
            self._members[name] = arrays.shaped(values, made.shape)
            made.check_bounds(values)
        for scalar, value in zip(scalars, values, strict=True):
            scalar.binding = value
