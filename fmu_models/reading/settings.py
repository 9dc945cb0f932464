"""The study's `parameters`: values for an FMU's parameters and start values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fmu_models.reading.description import Description, Variable
from fmu_models.reading.names import PRESET, Element, Names
from neuralpi.common.errors import InputError
from neuralpi.study.fmu_values import Draw, Setting, Settings

_EXACT_IN_A_DOUBLE = 2**53


@dataclass
class Presets:
    """Entries keep the study's order, so that a later one overrides an earlier pattern."""

    numbers: list[tuple[str, list[Element], list[float] | Draw]] = field(default_factory=list)
    texts: dict[Variable, list[str]] = field(default_factory=dict)

    @property
    def elements(self) -> list[Element]:
        return [element for _, elements, _ in self.numbers for element in elements]


def resolve_settings(
    description: Description, settings: Settings, key: str
) -> tuple[Names, Presets]:
    """The FMU's names once structural parameters have sized its arrays, and what is to be set."""
    structural = {
        one.name: one for one in description.variables if one.causality == "structuralParameter"
    }
    sizes = {}
    for name, value in settings.items():
        if name in structural and not structural[name].is_real and not structural[name].shape:
            size = _number(value, structural[name], f"{key}.{name}")
            sizes[structural[name].reference] = max(int(size), 0)
    names, presets = Names(description.resized(sizes) if sizes else description), Presets()
    for name, value in settings.items():
        elements = names.find(name, PRESET, key)
        if name not in structural:  # a pattern must not resize arrays behind our back
            elements = [one for one in elements if one.variable.causality != "structuralParameter"]
        _add(presets, name, elements, value, f"{key}.{name}")
    return names, presets


def resolve_numbers(names: Names, settings: Mapping[str, Setting], key: str) -> Presets:
    """Settings that may differ between the instances of one FMU."""
    presets = Presets()
    for name, value in settings.items():
        elements = names.find(name, PRESET, key)
        for variable in (one.variable for one in elements):
            if not variable.is_numeric or variable.causality == "structuralParameter":
                raise InputError(
                    f"{key}: '{variable.name}' is a text or sets a size, and must be the same in "
                    "every case. Give it in the plant's own parameters."
                )
        _add(presets, name, elements, value, f"{key}.{name}")
    return presets


def _add(presets: Presets, name: str, elements: list[Element], value: Setting, key: str) -> None:
    if not elements:
        raise InputError(f"{key}: matches only structural parameters. Give each by its own name.")
    if isinstance(value, Draw):
        for element in elements:
            if not element.variable.is_numeric or element.variable.causality.startswith("struct"):
                raise InputError(f"{key}: '{element.name}' cannot be drawn. Give a fixed value.")
        presets.numbers.append((name, elements, value))
        return
    values = value if isinstance(value, list) else [value] * len(elements)
    if len(values) != len(elements):
        raise InputError(
            f"{key}: has {len(values)} entries for {len(elements)} values. "
            "Give one for each, or one number for all."
        )
    if all(element.variable.type == "String" for element in elements):
        _add_texts(presets, elements, values, key)
        return
    pairs = zip(values, elements, strict=True)
    presets.numbers.append((name, elements, [_number(v, one.variable, key) for v, one in pairs]))


def _add_texts(presets: Presets, elements: list[Element], values: list, key: str) -> None:
    texts: dict[Variable, list[str]] = {}
    for element, value in zip(elements, values, strict=True):
        if not isinstance(value, str):
            raise InputError(f"{key}: '{element.name}' is a string. Put the value in quotes.")
        texts.setdefault(element.variable, []).append(value)
    if any(len(entries) != variable.size for variable, entries in texts.items()):
        raise InputError(f"{key}: is part of an array of strings. Give the whole array.")
    presets.texts |= texts


def _number(value: Setting, variable: Variable, key: str) -> float:
    is_boolean = variable.type == "Boolean"
    low, high = _range(variable)
    if variable.is_numeric and isinstance(value, int | float):
        is_whole = isinstance(value, int) or value.is_integer()
        fits = low <= value <= high and (variable.is_real or is_whole)
        if fits and (is_boolean or not isinstance(value, bool)):
            return float(value)
    if is_boolean or not variable.is_numeric:
        wanted = "true or false" if is_boolean else "a string, in an entry of its own"
    else:
        wanted = "a number" if variable.is_real else f"a whole number from {low} to {high}"
    raise InputError(
        f"{key}: {value!r} does not fit '{variable.name}' ({variable.type}). Give {wanted}."
    )


def _range(variable: Variable) -> tuple[float, float]:
    if variable.type == "Boolean" or not variable.is_numeric:
        return 0, 1
    if variable.is_real:
        largest = float(np.finfo("float32" if variable.type == "Float32" else "float64").max)
        return -largest, largest
    limits = np.iinfo("int32" if variable.type == "Integer" else variable.type.lower())
    return max(limits.min, -_EXACT_IN_A_DOUBLE), min(limits.max, _EXACT_IN_A_DOUBLE)
