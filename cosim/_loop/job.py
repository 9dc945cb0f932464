"""What a worker is given, and what it hands back."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cosim._controller import ControllerSource
from cosim._loop.heartbeat import Heartbeat
from cosim._plant import PlantSource
from cosim._verdict import Trace
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.scenarios.plan import Plan
from neuralpi.study.conditions import Conditions
from neuralpi.study.schema import Study, given, native_plant, per_node, validated_form
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants import lines_of

DEFAULT_SCENARIOS = 300
Purpose = Literal["open", "main", "baseline", "alone", "delayed", "twin", "isolation", "experiment"]
"""Only load the files; or run as the study says, likewise but with no diagnosis, with no action,
with measurements one sample late, beside the native model, or to learn whether the others disturb
the first scenario."""
Row = dict[str, Any]
"""One scenario's line of `scenarios.csv`."""


class Status(StrEnum):
    COMPLETED = "completed"
    DIVERGED = "diverged"
    CONTROLLER_FAILED = "controller_failed"
    FAILED = "failed"
    CRASHED = "crashed"
    HUNG = "hung"
    NOT_RUN = "not_run"


PLANT_FAULTS = (Status.FAILED, Status.CRASHED, Status.HUNG)


@dataclass(frozen=True, eq=False)
class Job:
    """A study with its plant and controller. Each worker receives it once."""

    study: Study
    plant: PlantSource
    controller: ControllerSource
    nominal: bool = False
    """Whether the plant has exactly the equations and parameters of the native model."""
    law: ControlLaw | None = None
    """The law in the controller's file, where a stress needs to know its messages."""
    model: PlantModel | None = None
    """What training used for a plant with no native model, if the study limits their distance."""

    @property
    def files(self) -> dict[str, Path]:
        return self.plant.files | self.controller.files

    @property
    def nodes(self) -> int:
        return self.plant.info.nodes

    @property
    def plan(self) -> Plan:
        assert self.plant.info.plan
        return self.plant.info.plan

    @cached_property
    def loop_plan(self) -> Plan:
        return self.plan.of_loop()

    @cached_property
    def channels(self) -> Conditions:
        """What the campaign's measurements and messages go through."""
        return self.study.conditions.with_channels_under(self.study.validation.stress)

    @property
    def varies(self) -> bool:
        """Whether the scenarios of one case differ."""
        config = self.channels
        is_noisy = np.any(config.noise) or 0 < config.message_loss < 1
        is_drawn = np.any(config.bias) or config.delay[0] < config.delay[1]
        return bool(self.plant.info.varies or self.loop_plan.is_drawn or is_noisy or is_drawn)

    @property
    def distinct_scenarios(self) -> int:
        """The first so many differ, and the others repeat them."""
        count = len(self.scenario_numbers)
        return count if self.varies else min(count, max(self.plan.cases, 1))

    @property
    def scenario_numbers(self) -> range:
        cases = max(len(self.study.cases), 1)
        rounds = math.ceil(DEFAULT_SCENARIOS / cases) if self.varies else 1
        count = self.study.validation.scenarios or rounds * cases
        return range(1, 2 if self.plant.info.runs_once else count + 1)

    @property
    def initial_action(self) -> Array:
        action = self.study.controller.initial_action or 0.0
        return per_node(action, self.nodes, "controller.initial_action")

    @property
    def samples(self) -> int:
        """The number of the last sample; the first is 0."""
        return first_sample_at(self.study.validation.duration, self.study.controller.sample_time)

    @property
    def first_final_sample(self) -> int:
        """Where the final window begins. It holds two samples at least."""
        return self.samples - max(1, math.floor(self.study.validation.final_window * self.samples))

    @property
    def seeks_agreement(self) -> bool:
        """Whether outputs are judged by how well they agree."""
        return self.study.cost.objective == "agreement" or self.study.controller.kind == "none"

    @property
    def seeks_setpoint(self) -> bool:
        """Whether outputs must reach it. Edge feedback alone only makes them agree."""
        config = self.study.controller
        by_edges = config.edge_feedback != "none" or self.study.cost.objective == "agreement"
        return not (config.kind == "none" and by_edges)

    @property
    def integrates(self) -> bool:
        """Whether the study's controller has an integral term at every node."""
        config = self.study.controller
        has_term = config.kind != "none" and config.integral
        return has_term and (config.ki is None or bool(np.all(config.ki)))

    @property
    def has_model(self) -> bool:
        """Whether validation can run the model that training uses."""
        return native_plant(self.study) is not None or self.model is not None

    @property
    def insists_on_model(self) -> bool:
        """Whether someone else's plant is held to the model, and altered by no stress."""
        config = self.study.validation
        is_altered = (
            validated_form(self.study) != self.study.conditions.model
            or config.stress.parameter_spread
        )
        is_set = self.model is not None or "validation.max_model_error" in given(self.study).keys
        return (
            is_set
            and config.sets("max_model_error")
            and not (is_altered or config.stress.line_outages)
        )

    @cached_property
    def has_gaps(self) -> bool:
        """A grid's edges are angles, which may well be negative."""
        study = self.study
        wanted = not lines_of(study) or study.validation.min_gap is not None
        return wanted and self.plant.info.edges > 0

    def without_repeats(self, passed: Any) -> Any:
        """Which of the distinct scenarios passed, each time that they ran."""
        distinct = len(passed) if self.varies else min(len(passed), max(self.plan.cases, 1))
        if distinct == len(passed):
            return passed
        return np.array([passed[first::distinct].all() for first in range(distinct)])

    @property
    def reads_edges(self) -> bool:
        return self.has_gaps or any(one.of_loop == "gaps" for one in self.study.requirements)

    def times(self, samples: Any) -> Array:
        """The times of samples, rounded so that sample 57 of 10 ms reads 0.57."""
        sample_time = self.study.controller.sample_time
        return np.round(np.asarray(samples) * sample_time, 9 - math.floor(math.log10(sample_time)))


@dataclass(frozen=True)
class Task:
    purpose: Purpose
    numbers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    rows: list[Row] = field(default_factory=list)
    bands: Array | None = None
    """[y, w, marginal cost] × [least, greatest] × times."""
    node_deviation: Array | None = None
    trace: Trace | None = None
    """Kept where the task had a single scenario."""
    is_lost: bool = False
    """Whether one scenario spoilt the others, so that each must be run alone."""


@dataclass(frozen=True)
class PlantTask(Task):
    """One that needs no controller, and says itself what to do with the opened plant."""

    def perform(self, plant: Any, heartbeat: Heartbeat) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True)
class WorkerFailure:
    """A task that took its worker with it."""

    status: Status
    time: float
    message: str
    from_outside: bool = False
    """Whether another program ended the worker, which says nothing about the plant."""
