"""How to run an FMU: the little that a worker needs of its description."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import fmpy

from cosim._fmu.clock import Clock, declared_step, exact, plan_clock
from cosim._fmu.openmodelica import MOST_EULER_STEPS, solver_of
from cosim._fmu.sources import Build, compiled_library, plan_build
from fmu_models.reading.description import Description
from fmu_models.reading.document import unusable
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.study.fmu_plant import FmuOptions
from neuralpi.study.schema import Study

_OWN_INSTANCES, _FOREIGN_INSTANCES = 256, 64
_VALUES_PER_PROCESS = 2_000_000


@dataclass(frozen=True)
class Program:
    name: str
    """The file's name as the user knows it."""
    version: int
    integrated: bool
    """Whether it is run as model exchange."""
    identifier: str
    token: str
    tool: str
    binaries: Mapping[str, frozenset[str]]
    build: Build | None
    clock: Clock
    stop_time: float
    """In the FMU's own time. It is told this, and may refuse to go further."""
    states: int
    indicators: int
    """These two counts are those of FMI 2; an FMI 3 instance is asked."""
    tolerance: float | None
    max_instances: int
    reloads: bool
    """Whether each scenario needs the binary loaded afresh."""
    max_unpacked_mb: float
    debug_logging: bool
    event_mode: bool = False
    """Whether the master handles the events of an FMI 3 co-simulation."""

    @property
    def is_own(self) -> bool:
        return self.tool.startswith("neuralpi")

    def is_over(self, time: float) -> bool:
        """Whether the FMU's time has reached the stop time, but for rounding."""
        return time >= self.stop_time - 1e-3 * self.clock.step

    def binary(self, file: Path) -> Path:
        """The library for this machine: a path in the archive, or a whole one in the cache."""
        others: set[str] = set()
        for platform in (fmpy.platform_tuple, fmpy.platform):
            path = f"binaries/{platform}/{self.identifier}{fmpy.sharedLibraryExtension}"
            if path in self.binaries:
                if fmpy.architecture in (self.binaries[path] or {fmpy.architecture}):
                    return Path(path)
                others |= self.binaries[path]
        if self.build:
            return compiled_library(self.build, file, self.max_unpacked_mb)
        is_usual = self.version == 2 and fmpy.architecture != "aarch64" and not others
        here = fmpy.platform if is_usual else fmpy.platform_tuple
        platforms = sorted({path.split("/")[1] for path in self.binaries})
        if others:
            found = f"a binary for {' and '.join(sorted(others))}, not for {fmpy.architecture}"
        elif here in platforms:
            found = f"no {self.identifier}{fmpy.sharedLibraryExtension} in binaries/{here}"
        else:
            found = f"no binary for this platform, {here} (it has {', '.join(platforms) or 'none'})"
        raise InputError(
            f"{self.name} has {found}, and no sources to build one from. "
            f"Export it for {here} or with its sources, or validate on a platform that it has."
        )


def plan_program(
    description: Description, options: FmuOptions, study: Study, key: str, extra_samples: int = 0
) -> Program:
    """Refuses an FMU that cannot run here, and compiles one that has only sources.

    It may be stepped for the study's `validation.duration`, and `extra_samples` more.
    """
    model = description.model
    sample_time = study.controller.sample_time
    integrated = _is_integrated(description, options.interface, key)
    if options.interface == "auto" and model.modelExchange and not options.step:
        is_far = sample_time > MOST_EULER_STEPS * (declared_step(description) or sample_time)
        integrated = integrated or (is_far and solver_of(description) == "euler")
    interface = model.modelExchange if integrated else model.coSimulation
    identifier = interface.modelIdentifier or ""
    if not re.fullmatch(r"[\w.+ -]+", identifier):
        raise unusable(description.file, f"the model identifier {identifier!r} is not a name")
    reloads = interface.canBeInstantiatedOnlyOncePerProcess or options.max_instances == 1
    clock = plan_clock(description, integrated, sample_time, options.step, key)
    clock = replace(clock, start=exact(options.start_time))
    if math.ulp(options.start_time) > 1e-3 * clock.step:
        raise InputError(
            f"{key}.start_time: at {options.start_time:g} s, a step of {clock.step:g} s is lost in "
            "rounding. Start nearer to 0."
        )
    samples = first_sample_at(study.validation.duration, sample_time) + extra_samples
    program = Program(
        description.file.name,
        description.version,
        integrated,
        identifier,
        model.guid or "",
        model.generationTool or "",
        description.binaries,
        plan_build(description, identifier),
        clock,
        clock.stop_time(samples),
        model.numberOfContinuousStates,
        model.numberOfEventIndicators,
        options.tolerance or (description.experiment("tolerance") if integrated else None),
        1 if reloads else options.max_instances or _fitting_instances(description),
        reloads,
        options.max_unpacked_mb,
        options.debug_logging,
    )
    program.binary(description.file)
    description.warn_of_faults()
    return program


def _is_integrated(description: Description, wanted: str, key: str) -> bool:
    model = description.model
    kinds = {"co-simulation": model.coSimulation, "model-exchange": model.modelExchange}
    offered = [name for name, interface in kinds.items() if interface]
    if not offered:
        raise InputError(
            f"{description.file} offers neither co-simulation nor model exchange. "
            "Export it again as one of these."
        )
    if wanted not in ("auto", *offered):
        raise InputError(
            f"{key}.interface: {description.file.name} does not offer {wanted}. "
            f'Set it to "{offered[0]}", or leave it out.'
        )
    return (offered[0] if wanted == "auto" else wanted) == "model-exchange"


def _fitting_instances(description: Description) -> int:
    """The memory that another tool's instance takes is unknown, so fewer of them run together."""
    is_own = (description.model.generationTool or "").startswith("neuralpi")
    values = sum(variable.size for variable in description.variables)
    most = _OWN_INSTANCES if is_own else _FOREIGN_INSTANCES
    return max(1, min(most, _VALUES_PER_PROCESS // max(values, 1)))
