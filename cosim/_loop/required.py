"""The figures of the study's requirements, measured as the samples stream by."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cosim._events import redrawn_setpoints
from cosim._loop.gauge import Gauge
from cosim._loop.job import Job
from cosim._loop.master import Samples
from cosim._plant import PlantInfo
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.requirements import Demand, demands
from neuralpi.study.requirements import OF_A_STEP, loop_signal
from neuralpi.tracing.ops import NUMPY

FIGURE, ENTRY = "required.", "entry."
"""Mark a scenario's figure for a requirement, and which of the signal's entries gave it."""

_RETRIES = (1, 2, 3)
"""Further rounds of the cases, as an event may draw other nodes than a requirement names."""


class Entries(NamedTuple):
    """Some columns of one field of `Samples`, or of the error."""

    source: str
    columns: list[int]
    names: list[str]
    units: list[str]

    @classmethod
    def of(cls, signal: str, plant: PlantInfo) -> "Entries":
        """All the entries of a signal, also if its name picks one."""
        if not (found := loop_signal(signal)):
            variables = plant.variables
            columns = variables.columns[signal]
            names, units = (
                [each[i] for i in columns] for each in (variables.names, variables.units)
            )
            return cls("variables", columns, names, units)
        name, signals = found[0], plant.signals
        names = list((name in ("u", "effort") and signals.action_names) or signals.node_names)
        unit = signals.output_unit if name in ("y", "e") else signals.action_unit
        if name == "gaps":
            names, unit = [f"gap {n}" for n in range(1, plant.edges + 1)], signals.edge_unit
        source = {"effort": "w", "gaps": "eta"}.get(name, name)
        return cls(source, list(range(len(names))), names, [unit] * len(names))

    @classmethod
    def required_by(cls, demand: Demand, plant: PlantInfo) -> "Entries":
        whole = cls.of(demand.config.signal, plant)
        chosen = demand.entries(len(whole.columns))
        names, units = ([each[i] for i in chosen] for each in (whole.names, whole.units))
        return cls(whole.source, [whole.columns[i] for i in chosen], names, units)

    def take(self, block: Any) -> Array:
        """From `Samples` or a `Trace`."""
        return self.pick(
            block.y_ref - block.y if self.source == "e" else getattr(block, self.source)
        )

    def pick(self, values: Any) -> Any:
        """What is one for all columns stays as it is."""
        width = np.shape(values)[-1] if np.ndim(values) else 1
        is_whole = width == 1 or self.columns == list(range(width))
        return values if is_whole else values[..., self.columns]


class RequiredFigure:
    """One requirement in a batch of scenarios."""

    def __init__(self, job: Job, demand: Demand, numbers: Sequence[int], drawn: Any) -> None:
        self.demand, self._plan = demand, job.plan
        self.entries = Entries.required_by(demand, job.plant.info)
        self._applies = demand.cases[job.plan.cases_of(numbers)]
        redrawn = partial(redrawn_setpoints, job.plan, numbers)
        frame = demand.frame(job.plan, drawn, self.entries.columns, redrawn)
        fields = {key: x for key, x in frame._asdict().items() if key != "samples"}
        self.gauge = Gauge(demand.config.metric, *demand.window, **fields)

    def add(self, block: Samples) -> None:
        demand, end = self.demand, block.first + len(block.y)
        if not self._applies.any() or end <= demand.origin_sample or block.first > demand.window[1]:
            return
        x = self.entries.take(block)
        if block.first <= demand.origin_sample:
            origin = x[demand.origin_sample - block.first]
            self.gauge.frame = demand.with_origin(self.gauge.frame, self._plan, origin)
        self.gauge.add(block.first, x, self.reference(block))

    def reference(self, block: Any) -> Any:
        is_output = self.entries.source == "y"
        return self.demand.reference(self.entries.pick(block.y_ref) if is_output else None)

    def steps(self) -> Any:
        """[lanes, entries]: where it is measured, which for some metrics takes a step."""
        frame, shape = self.gauge.frame, (len(self._applies), len(self.entries.columns))
        has_step = self.demand.config.metric not in OF_A_STEP or frame.target != frame.origin
        return np.broadcast_to(self._applies[:, None] & has_step, shape)

    def worst(self) -> tuple[Array, Array]:
        """For each lane, the figure that comes closest to a limit and its entry; NaN for none."""
        applies, config = self.steps(), self.demand.config
        values = np.where(applies, self.gauge.value(applies.shape), np.nan)
        if config.metric == "rise_time":  # a window that misses the step's start sees part of it
            frame = self.gauge.frame
            is_cut = frame.start < (self.demand.window[0] - 0.5) * frame.sample_time
            values = np.where(applies & is_cut, np.inf, values)
        badness = self.demand.excess(NUMPY, values)
        if badness is None:
            badness = -values if config.metric == "min" else values
        badness = np.where(np.isinf(values), np.inf, badness)  # unfinished, whatever the limit
        entry = np.where(np.isnan(badness), -np.inf, badness).argmax(axis=1)
        return values[np.arange(len(values)), entry], entry.astype(float)


def required_figures(job: Job, numbers: Sequence[int]) -> list[RequiredFigure]:
    each = demands(job.study, job.plan)
    needs_events = any(one.config.metric in (*OF_A_STEP, "settling_time") for one in each)
    drawn = job.plan.of_validation(numbers) if needs_events else {}
    return [RequiredFigure(job, demand, numbers, drawn) for demand in each]


def refuse_missing_steps(job: Job, start: Callable[[int, Callable[[Samples], None]], bool]) -> None:
    """Only the plant knows whether it starts away from its set point, so a few scenarios start."""
    for demand in demands(job.study, job.plan):
        if demand.config.metric not in OF_A_STEP or demand.origin_sample:
            continue
        cases = (np.flatnonzero(demand.cases) + 1).tolist()
        for number in [*cases, *(n + k * len(demand.cases) for k in _RETRIES for n in cases)]:
            figure = RequiredFigure(job, demand, [number], job.plan.of_validation([number]))
            if not start(number, figure.add) or figure.steps().any():
                break
        else:
            raise InputError(
                f"{demand.key}: '{demand.config.name}' measures the answer to a step, but "
                f"'{demand.config.signal}' starts at its set point, and that does not move before "
                'the window ends. Add a set-point event, or use signal = "e" and metric = "peak".'
            )


def required_columns(figures: list[RequiredFigure], ended: Sequence[int]) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for figure in figures:
        with np.errstate(all="ignore"):
            values, entry = figure.worst()
        values[list(ended)] = np.nan
        name = figure.demand.config.name
        columns |= {FIGURE + name: values, ENTRY + name: entry}
    return columns
