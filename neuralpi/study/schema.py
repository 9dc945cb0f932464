"""The study as a whole."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field, PrivateAttr

from neuralpi.common.errors import InputError
from neuralpi.study.baselines import Baselines
from neuralpi.study.cases import Cases
from neuralpi.study.conditions import Conditions
from neuralpi.study.controller import Controller
from neuralpi.study.events import Event
from neuralpi.study.fields import Section, Whole
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.origin import Origin
from neuralpi.study.requirements import Requirement
from neuralpi.study.task import Cost, Scenarios
from neuralpi.study.training import Training
from neuralpi.study.validation import OutsidePlant, Validation

if TYPE_CHECKING:
    from neuralpi.common.arrays import Array

NativePlant = GridPlant | PlatoonPlant


@dataclass(frozen=True)
class Given:
    """What a study was loaded from. It is no part of its value."""

    files: tuple[Path, ...] = field(default=(), compare=False)
    keys: tuple[str, ...] = field(default=(), compare=False)
    """Those that were overridden."""


class Study(Section):
    """A plant, a controller for it, and how that is trained and judged."""

    format: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)]
    """The version of this file format."""
    name: Annotated[str, Field(min_length=1, max_length=200)] = "study"
    """What reports and the default run folder are called. Left out, it is the file's name."""
    seed: Annotated[Whole, Field(lt=2**63)] = 0
    """Fixes every random draw of a run."""
    plant: Annotated[NativePlant | OutsidePlant, Field(discriminator="kind")]
    controller: Controller
    cost: Cost = Cost()
    scenarios: Scenarios = Scenarios()
    events: list[Event] = Field(default_factory=list)
    """What happens in every scenario, in training and in validation."""
    cases: Cases = Field(default_factory=list)
    """Named operating points and incidents, or a CSV table of them. Each is trained on and run."""
    requirements: list[Requirement] = Field(default_factory=list)
    """What the loop must achieve. Each is a check of its own name."""
    conditions: Conditions = Conditions()
    training: Training = Training()
    validation: Validation = Validation()
    baselines: Baselines = Field(default_factory=list)
    """Other controllers, which are run on the same scenarios and shown beside this one."""
    origin: Origin = Origin()
    _given: Given = PrivateAttr(Given())


def given(study: Study) -> Given:
    return study._given


def validated_form(study: Study) -> str:
    """The detailed model if either `conditions.model` or `validation.model` asks for it."""
    return (
        "nominal" if study.conditions.model == study.validation.model == "nominal" else "detailed"
    )


def native_plant(study: Study) -> NativePlant | None:
    return study.plant if isinstance(study.plant, NativePlant) else None


def fmu_plant(study: Study) -> tuple[str, FmuPlant] | None:
    """The key and the table of the FMU that the study validates against, if it names one."""
    tables = (("validation.plant", study.validation.plant), ("plant", study.plant))
    return next(((key, config) for key, config in tables if isinstance(config, FmuPlant)), None)


def per_node(value: float | list[float], nodes: int, key: str) -> "Array":
    """A per-node key as an array. Only an outside plant can still have the wrong count here."""
    import numpy as np

    if isinstance(value, list) and len(value) != nodes:
        raise InputError(f"{key}: {wrong_length(len(value), nodes)}")
    return np.broadcast_to(np.asarray(value, dtype=np.float64), nodes).copy()


def wrong_length(entries: int, nodes: int) -> str:
    return f"has {entries} entries, but the plant has {nodes} nodes. Give one for each node."
