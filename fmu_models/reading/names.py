"""From the names and patterns of a study to an FMU's variables."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fmu_models.reading.description import MAX_VALUES, Description, Key, Variable
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.patterns import matcher, natural_key
from neuralpi.study.fmu_plant import Mapped

_start_values = functools.lru_cache(maxsize=1)(Variable.start_values)


class Element(NamedTuple):
    """One value: a scalar, or an entry of an FMI 3 array, named like `A[1,2]` from 1."""

    name: str
    variable: Variable
    position: int

    @property
    def identity(self) -> tuple[Key, int]:
        return self.variable.key, self.position

    @property
    def start(self) -> float:
        """Its start value; zero where it has none that is finite."""
        value = _start_values(self.variable)[self.position]
        return value if math.isfinite(value) else 0.0


@dataclass(frozen=True)
class Role:
    """What a study wants to do with a variable."""

    allows: Callable[[Variable], bool]
    usual: str
    """The causality that a pattern is confined to, if it matches any such variable."""
    refusal: str


READ = Role(lambda v: v.is_numeric, "output", "is not a number. Name a numeric variable.")
WATCH = Role(READ.allows, "", READ.refusal)
"""To record a variable or set it a limit, where a pattern must leave nothing out."""
DRIVE = Role(
    lambda v: v.is_numeric and v.is_drivable,
    "input",
    "cannot be set during a run. Name a numeric input or a tunable parameter.",
)
PRESET = Role(
    lambda v: v.is_settable and (v.is_numeric or v.type == "String"),
    "",
    "cannot be set. Name a parameter, an input, or a variable with a start value of its own.",
)
PRESET_REAL = Role(
    lambda v: v.is_settable and v.is_real,
    "",
    "cannot be set to a real number. Name a real parameter or a state with a start value.",
)


@dataclass(frozen=True, eq=False)
class Selection:
    """The values that a list of signals names, each with its conversion."""

    elements: list[Element]
    scale: Array
    offset: Array

    def __len__(self) -> int:
        return len(self.elements)

    @classmethod
    def of(cls, elements: Sequence[Element] = ()) -> "Selection":
        return cls(list(elements), np.ones(len(elements)), np.zeros(len(elements)))

    @property
    def unit(self) -> str:
        """The FMU's unit, if the signals share one and at most their sign is changed."""
        units = {element.variable.unit for element in self.elements}
        is_converted = (abs(self.scale) != 1).any() or self.offset.any()
        return units.pop() if len(units) == 1 and not is_converted else ""

    def convert(self, values: Array) -> Array:
        return values * self.scale + self.offset


class Names:
    """Looks up an FMU's variables. `key` is always the study's key, for messages."""

    def __init__(self, description: Description) -> None:
        self.file = description.file.name
        if (count := sum(variable.size for variable in description.variables)) > MAX_VALUES:
            raise InputError(
                f"{description.file} has {count:,} values, and the limit is {MAX_VALUES:,}. "
                "Make its arrays smaller, or export it without its internal variables."
            )
        self._whole = {one.name: list(_elements(one)) for one in description.variables}
        self._single = {one.name: one for group in self._whole.values() for one in group}
        self._ambiguous = _ambiguous(description.variables, self._whole)
        self._aliases: dict[Key, list[Variable]] = {}
        for variable in description.variables:
            self._aliases.setdefault(variable.key, []).append(variable)

    def numbered(self, stem: str, role: Role) -> list[Element]:
        """`stem[1]` (or `stem[0]`) onward, as far as they exist and can play the role."""
        found = []
        for number in itertools.count(0 if self.has(f"{stem}[0]") else 1):
            element = self._single.get(f"{stem}[{number}]")
            if element is None or (usable := self._usable(element, role)) is None:
                break
            found.append(usable)
        return found

    def has(self, name: str) -> bool:
        return name in self._whole or name in self._single

    def find(self, name: str, role: Role, key: str) -> list[Element]:
        """A name that exists is never read as a pattern. Patterns expand in natural order."""
        if self.has(name):
            named = self._whole[name] if name in self._whole else [self._single[name]]
        elif self.has(f"{name}[1]") or self.has(f"{name}[0]"):  # FMI 2 has only an array's entries
            named = self._matching(f"{name}[*]")
        else:
            named = self._matching(name)
            named = [one for one in named if one.variable.causality == role.usual] or named
        if not named:
            raise self._unknown(name, role, key)
        usable = [found for one in named if (found := self._usable(one, role))]
        if not usable:
            variable = named[0].variable
            kind = f"{variable.variability} {variable.causality}"
            raise InputError(f"{key}: '{named[0].name}' ({kind}) in {self.file} {role.refusal}")
        if role in (READ, WATCH):
            return usable
        return list({one.identity: one for one in usable}.values())

    def select(self, signals: Sequence[Mapped], role: Role, key: str) -> Selection:
        pairs = [(one, signal) for signal in signals for one in self.find(signal.name, role, key)]
        elements = [element for element, _ in pairs]
        if role is not READ:
            refuse_repeats(elements, key)
        return Selection(
            elements,
            np.array([signal.scale for _, signal in pairs]),
            np.array([signal.offset for _, signal in pairs]),
        )

    def offer(self, causality: str) -> str:
        """A sentence that lists the FMU's inputs, outputs or parameters."""
        names = [
            name
            for name, group in self._whole.items()
            if group and group[0].variable.causality == causality
        ]
        return f"Its {causality}s are {listing(names)}." if names else f"It has no {causality}s."

    def _usable(self, element: Element, role: Role) -> Element | None:
        """In FMI 2, only one of a set of aliases is marked as the input or parameter."""
        if element.name in self._ambiguous or element.variable.name in self._ambiguous:
            raise InputError(
                f"{self.file} has several variables named '{element.name}', and nothing tells "
                "which is meant. Export it with a name for each, or use an alias that is unique."
            )
        for variable in (element.variable, *self._aliases[element.variable.key]):
            if role.allows(variable):
                return element._replace(variable=variable)
        return None

    def _matching(self, pattern: str) -> list[Element]:
        if "*" not in pattern and "?" not in pattern:
            return []
        matches = matcher(pattern)
        found = [
            one for one in self._single.values() if matches(one.name) or matches(one.variable.name)
        ]
        originals = {one.identity for one in found if not one.variable.is_alias}
        found = [one for one in found if not (one.variable.is_alias and one.identity in originals)]
        return sorted(found, key=lambda element: natural_key(element.name))

    def _unknown(self, name: str, role: Role, key: str) -> InputError:
        usable = [one.name for one in self._single.values() if role.allows(one.variable)]
        if entries := [one for one in usable if one.startswith(f"{name.partition('[')[0]}[")]:
            hint = f" It has {listing(entries)}."
        elif role is WATCH:
            stems = {
                one.name.partition("[")[0]: None
                for one in self._single.values()
                if one.variable.causality in ("output", "local") and "(" not in one.name
            }
            hint = suggestion(name, [*usable, *stems]) or f" It has {listing(list(stems), 12)}."
        else:
            hint = suggestion(name, usable) or f" {self.offer(role.usual or 'parameter')}"
        return InputError(
            f"{key}: {self.file} has no variable '{name}'.{hint} "
            "`neuralpi inspect` lists its variables."
        )


def signals_or_own(
    names: Names, signals: Sequence[Mapped] | None, stem: str, role: Role, key: str
) -> Selection:
    """What the study maps, or else `stem[1]`, `stem[2]` and so on, as our own FMUs have them."""
    if signals is None:
        return Selection.of(names.numbered(stem, role))
    return names.select(signals, role, key)


def require(found: Selection, count: int, names: Names, key: str, need: str) -> Selection:
    """`need` says why `count` signals are needed, and what else the user can do."""
    if not found:
        raise InputError(f"{key}: no variable of {names.file} is mapped to this. {need}")
    if len(found) != count:
        shown = listing([element.name for element in found.elements])
        raise InputError(f"{key}: {names.file} has {len(found)} of these ({shown}). {need}")
    return found


def refuse_repeats(elements: Iterable[Element], key: str) -> None:
    seen: dict[tuple[Key, int], str] = {}
    for element in elements:
        if (earlier := seen.get(element.identity)) is not None:
            also = "" if earlier == element.name else f" (once as its alias '{earlier}')"
            raise InputError(f"{key}: '{element.name}' is named twice{also}. Name it once.")
        seen[element.identity] = element.name


def listing(names: Sequence[str], shown: int = 6) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(f"'{name}'" for name in names[:shown]) + more


def _ambiguous(variables: Iterable[Variable], elements: dict[str, list[Element]]) -> set[str]:
    """Names that stand for several variables, or for a scalar and an entry of an array."""
    named = [(one.name, (one.key, 0)) for one in variables]
    named += [(one.name, one.identity) for group in elements.values() for one in group]
    last = dict(named)
    return {name for name, identity in named if last[name] != identity}


def _elements(variable: Variable) -> Iterable[Element]:
    if not variable.shape:
        return [Element(variable.name, variable, 0)]
    indices = itertools.product(*(range(1, size + 1) for size in variable.shape))
    return (
        Element(f"{variable.name}[{','.join(map(str, index))}]", variable, position)
        for position, index in enumerate(indices)
    )
