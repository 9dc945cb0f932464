"""Components of the types Real, Integer, Boolean and String."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmu_models._modelica import arrays
from fmu_models._modelica.faults import Fault, Invalid, located, unsupported
from fmu_models._modelica.graph import Node, Scalar, Value, is_truth, settle
from fmu_models._modelica.modifiers import OVERRIDE, Modifier
from neuralpi.common.errors import suggestion

_ATTRIBUTES = {
    "start": "Real", "min": "Real", "max": "Real", "nominal": "Real", "fixed": "Boolean",
    "unit": "String", "displayUnit": None, "quantity": None, "stateSelect": None, "unbounded": None,
}  # fmt: skip
BOUNDS = (("min", ">=", "below"), ("max", "<=", "above"))


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(str(k + 1) for k in index)}]" if index else name


def check_type(value: Value, type_name: str, name: str) -> Value:
    """The value as that type. Only a Real may still depend on parameters or variables."""
    if type_name == "Real" and isinstance(value, Node | int | float) and not is_truth(value):
        if isinstance(value, Node):
            return value
        if not math.isfinite(value):
            raise Invalid(f"'{name}' is not a finite number. Check its value.")
        return float(value)
    value = settle(value, f"'{name}'") if type_name != "Real" else value
    if type(value) is not {"Integer": int, "Boolean": bool, "String": str}.get(type_name):
        raise Fault(f"'{name}' needs a value of the type {type_name}. Check its value.")
    return value


@dataclass(eq=False)
class Primitive:
    """A declared scalar or array."""

    name: str
    type_name: str
    shape: tuple[int, ...]
    prefixes: frozenset[str]
    modifier: Modifier
    description: str
    place: str

    def check(self) -> None:
        for attribute in self.modifier.children.keys() - _ATTRIBUTES.keys():
            raise Fault(
                f"'{self.name}' has no attribute '{attribute}'. Correct the name."
                + suggestion(attribute, _ATTRIBUTES)
            )
        for prefix in self.prefixes & {"stream", "discrete"}:
            raise unsupported(f"the {prefix} variable '{self.name}'")
        if not self.is_parameter and self.type_name != "Real":
            raise unsupported(f"the {self.type_name} variable '{self.name}'")
        if self.name == "time":
            raise Fault("'time' is built in. Choose another name.")
        binding = self.modifier.binding
        if binding and binding.place == OVERRIDE and "parameter" not in self.prefixes:
            raise Invalid(f"'{self.name}' is not a parameter, so it cannot be given a value.")

    @property
    def is_parameter(self) -> bool:
        return not self.prefixes.isdisjoint(("parameter", "constant"))

    @property
    def is_constant(self) -> bool:
        return "constant" in self.prefixes or self.type_name != "Real"

    def scalars(self) -> list[Scalar]:
        is_input = {"input", "exposed"} <= self.prefixes
        role = "parameter" if self.is_parameter else "input" if is_input else "unknown"
        return [Scalar(element_name(self.name, k), role, self, k) for k in np.ndindex(self.shape)]

    def bound_values(self) -> list[Value] | None:
        """The elements of the value that the declaration or a modifier gives."""
        if not (binding := self.modifier.binding):
            return None
        value = binding.value()
        shape = arrays.shape_of(value)
        with located(binding.place):
            if shape != self.shape and not (0 in shape and 0 in self.shape):
                raise Fault(
                    f"'{self.name}' is {arrays.shape_text(self.shape)}, but its value is "
                    f"{arrays.shape_text(shape)}. Make their sizes equal."
                )
            return [check_type(x, self.type_name, self.name) for x in arrays.elements(value)]

    def default_value(self, index: tuple[int, ...]) -> Value:
        """What a parameter with no value takes; None if initial equations are to find it."""
        if self.attribute("fixed", index) is False and not self.is_constant:
            return None
        if (start := self.attribute("start", index)) is None:
            raise Fault(f"the parameter '{self.name}' has no value. Give it one.")
        return start

    def check_bounds(self, values: list[Value]) -> None:
        """For values that are fixed at build time. The FMU checks the others itself."""
        for name, relation, side in (bound for bound in BOUNDS if bound[0] in self.attributes):
            for index, value in zip(np.ndindex(self.shape), values, strict=True):
                bound = settle(self.attribute(name, index), "a bound")
                if not arrays.apply(relation, value, bound):
                    raise Invalid(f"'{self.name}' is {side} its {name} of {bound:g}. Change it.")

    def attribute(self, name: str, index: tuple[int, ...]) -> Value:
        value = self.attributes.get(name)
        return value[index] if isinstance(value, np.ndarray) else value

    @cached_property
    def attributes(self) -> dict[str, Value]:
        found = {}
        for name, modifier in self.modifier.children.items():
            type_name = self.type_name if name == "start" else _ATTRIBUTES[name]
            if type_name and modifier.binding:
                found[name] = self._attribute(name, type_name, modifier.binding.value())
        return found

    def _attribute(self, name: str, type_name: str, value: Value) -> Value:
        with located(self.place):
            if arrays.shape_of(value) not in ((), self.shape):
                raise arrays.mismatch(self.shape, arrays.shape_of(value))
            return arrays.mapped(lambda x: check_type(x, type_name, f"{self.name}.{name}"), value)
