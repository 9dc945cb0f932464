"""What an FMU says of itself. Reading it runs none of the FMU's code."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from fmpy.model_description import ModelDescription, ModelVariable

from fmu_models.reading.archive import open_archive
from fmu_models.reading.document import read_document, unusable
from fmu_models.reading.processors import HEADER_BYTES, processors
from neuralpi.study.fmu_plant import MAX_UNPACKED_MB

_LOG = logging.getLogger(__name__)
_BINARY_SUFFIXES = (".so", ".dll", ".dylib")
SOURCE_SUFFIXES = (".c", ".cc", ".cpp", ".cxx")
MAX_VALUES = 5_000_000

Key = tuple[str, int]
"""What a variable shares with its aliases: the type under which it is accessed, and its number."""


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    reference: int
    type: str
    """As in the names of the functions that get and set it: Real, Float32, Int64 and so on."""
    causality: str
    variability: str
    initial: str
    unit: str
    description: str
    start: str | None
    shape: tuple[int, ...]
    sized_by: tuple[int | None, ...]
    """For each dimension, the reference of the structural parameter that gives it, if any."""
    is_alias: bool

    @property
    def key(self) -> Key:
        return self.type, self.reference

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_real(self) -> bool:
        return self.type in ("Real", "Float64", "Float32")

    @property
    def is_drivable(self) -> bool:
        """Whether it can be set between steps."""
        is_tunable = self.causality == "parameter" and self.variability == "tunable"
        return self.causality == "input" or is_tunable

    @property
    def is_settable(self) -> bool:
        """Whether it can be set before initialisation ends."""
        is_given = self.initial in ("exact", "approx") and self.variability != "constant"
        return self.causality == "input" or is_given

    def start_values(self) -> list[float]:
        """One for each element. NaN where the description does not tell, but zero for an input."""
        words = (self.start or "").replace("true", "1").replace("false", "0").split()
        try:
            values = [float(word) for word in words]
        except ValueError:
            values = []
        if len(values) == self.size:
            return values
        if len(set(values)) == 1:
            return values[:1] * self.size
        return [0.0 if self.causality == "input" else math.nan] * self.size


@dataclass(frozen=True, eq=False)
class Description:
    file: Path
    model: ModelDescription
    variables: list[Variable]
    binaries: Mapping[str, frozenset[str]]
    """The paths of the shared libraries under `binaries/`, and the processors of each."""
    has_sources: bool
    faults: list[str]

    @property
    def version(self) -> int:
        return int(self.model.fmiVersion[0])

    @property
    def platforms(self) -> list[str]:
        return sorted({path.split("/")[1] for path in self.binaries})

    def experiment(self, attribute: str) -> float | None:
        """A figure of the default experiment, such as `stepSize`, if it has a usable one."""
        return positive_number(getattr(self.model.defaultExperiment, attribute, None))

    def dependencies(self) -> dict[Key, list[Key] | None]:
        """What each output follows at once. None stands for anything, as the standard has it."""
        found: dict[Key, list[Key] | None] = {}
        for output in self.model.outputs:
            knowns = output.dependencies
            found[_key(output.variable, self.version)] = (
                None if knowns is None else [_key(known, self.version) for known in knowns]
            )
        return found

    def warn_of_faults(self) -> None:
        if self.faults:
            more = f" (and {len(self.faults) - 1} more)" if len(self.faults) > 1 else ""
            _LOG.warning(
                "%s departs from the standard, but is used: %s%s", self.file, self.faults[0], more
            )

    def resized(self, sizes: Mapping[int, int]) -> "Description":
        """With these values, by reference, for structural parameters."""

        def fitted(variable: Variable) -> Variable:
            pairs = zip(variable.sized_by, variable.shape, strict=True)
            shape = tuple(size if by is None else sizes.get(by, size) for by, size in pairs)
            return replace(variable, shape=shape) if shape != variable.shape else variable

        return replace(self, variables=[fitted(variable) for variable in self.variables])


def read_description(file: Path, max_mb: float = MAX_UNPACKED_MB) -> Description:
    with open_archive(file, max_mb) as archive:
        model, faults = read_document(archive)
        names = archive.entries
        binaries = {
            name: processors(archive.read(name, HEADER_BYTES))
            for name in names
            if name.startswith("binaries/") and name.count("/") == 2
            if name.endswith(_BINARY_SUFFIXES)
        }
    variables = [_variable(one, int(model.fmiVersion[0])) for one in model.modelVariables]
    for variable in variables:
        if not 0 <= variable.reference < 2**32 or min(variable.shape, default=0) < 0:
            raise unusable(file, f"'{variable.name}' has a reference or a size out of range")
    has_sources = any(
        name.startswith("sources/") and name.endswith(SOURCE_SUFFIXES) for name in names
    )
    return Description(file, model, variables, binaries, has_sources, faults)


def positive_number(text: str | float | None) -> float | None:
    try:
        number = float(text or 0)
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def _key(variable: ModelVariable, version: int) -> Key:
    enumeration = "Integer" if version == 2 else "Int64"
    return enumeration if variable.type == "Enumeration" else variable.type, variable.valueReference


def _variable(variable: ModelVariable, version: int) -> Variable:
    declared_unit = variable.declaredType.unit if variable.declaredType else None
    return Variable(
        variable.name,
        variable.valueReference,
        _key(variable, version)[0],
        variable.causality,
        variable.variability,
        variable.initial,
        variable.unit or declared_unit or "",
        variable.description or "",
        variable.start,
        variable.shape or (),
        tuple(dimension.valueReference for dimension in variable.dimensions),
        is_alias=variable.alias is not None,
    )
