"""Modifiers: the values that declarations, `extends` clauses and the caller give to components."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fmu_models._modelica import arrays, syntax
from fmu_models._modelica.evaluation import Scope, evaluate
from fmu_models._modelica.faults import Fault, located
from fmu_models._modelica.graph import Value
from neuralpi.common.errors import InputError

OVERRIDE = "parameters"
"""The place of a value that the caller gave."""


@dataclass(frozen=True)
class Binding:
    """An expression, worked out once however many elements of an array take a part of it."""

    expression: syntax.Expression
    scope: Scope
    place: str
    each: tuple[bool, ...] = ()
    """For each component on the way down to the value, whether all its elements get all of it."""
    parts: tuple[tuple[int, int], ...] = ()
    """The position and size along each array of components that the modifier has passed."""
    worked_out: list[Value] = field(default_factory=list)

    def value(self) -> Value:
        with located(self.place):
            if not self.worked_out:
                self.worked_out.append(evaluate(self.expression, self.scope.outside_loops()))
            value = self.worked_out[0]
            for position, size in self.parts:
                if shape := arrays.shape_of(value):  # as other tools do, forgive a missing `each`
                    if shape[0] != size:
                        raise arrays.mismatch(shape, [size])
                    value = value[position]
            return value


@dataclass(frozen=True)
class Modifier:
    binding: Binding | None = None
    children: Mapping[str, "Modifier"] = field(default_factory=dict)
    final: bool = False

    @classmethod
    def of(
        cls, written: syntax.Modification, scope: Scope, place: str, each: tuple[bool, ...] = ()
    ) -> "Modifier":
        binding = None if written.value is None else Binding(written.value, scope, place, each)
        children = {
            name: cls.of(child, scope, place, (*each, child.each))
            for name, child in written.children.items()
        }
        return cls(binding, children, written.final)

    def over(self, inner: "Modifier", name: str) -> "Modifier":
        """This modifier, with `inner` for whatever it leaves open."""
        if not self.binding and not self.children:
            return inner
        if inner.final:
            raise Fault(f"'{name}' is final, and cannot be changed. Remove the modifier.")
        children = {
            key: self.children.get(key, EMPTY).over(inner.children.get(key, EMPTY), f"{name}.{key}")
            for key in {**inner.children, **self.children}
        }
        return Modifier(self.binding or inner.binding, children, self.final)

    def for_element(self, parts: tuple[tuple[int, int], ...], depth: int = 0) -> "Modifier":
        """The share of one element of an array of components."""
        binding = self.binding
        if binding and not (0 < depth <= len(binding.each) and binding.each[-depth]):
            binding = replace(binding, parts=binding.parts + parts)
        children = {k: child.for_element(parts, depth + 1) for k, child in self.children.items()}
        return Modifier(binding, children, self.final)


EMPTY = Modifier()


def overrides(parameters: Mapping[str, Any], scope: Scope) -> Modifier:
    """The caller's values, by names such as `inertia` or `motor.resistance`."""
    written = syntax.Modification()
    for name, given in parameters.items():
        target = written
        for part in str(name).split("."):
            target = target.children.setdefault(part, syntax.Modification())
        target.value = syntax.Literal(_plain(name, given))
    return Modifier.of(written, scope, OVERRIDE)


def _plain(name: str, given: Any) -> Value:
    array = np.array(given, dtype=object)
    items = [x.item() if isinstance(x, np.generic) else x for x in array.ravel().tolist()]
    if not all(isinstance(item, int | float | str) for item in items):
        raise InputError(f"{OVERRIDE}: '{name}' needs a value, or lists of values of equal length.")
    return arrays.shaped(items, array.shape)
