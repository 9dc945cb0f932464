"""A campaign's results so far: a few numbers for each scenario, and extremes over all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim._campaign.criteria import criteria
from cosim._campaign.criterion import Criterion
from cosim._loop.job import PLANT_FAULTS, Job, Outcome, Row, Status, Task, WorkerFailure
from cosim._loop.meter import BANDS, band_samples
from cosim._verdict import Trace
from neuralpi.common.arrays import Array

_ALWAYS = ("transient_cost", "steady_cost", "optimal_cost", "final_error", "deviation", "end_time")


@dataclass(frozen=True)
class UnexplainedFailure:
    """A worker's failure that no one scenario accounts for, unless one of `numbers` dies alone."""

    numbers: tuple[int, ...]
    message: str


class Results:
    """Every merge is exact, so the order in which results arrive leaves no mark."""

    def __init__(self, job: Job, numbers: range) -> None:
        self.job, self.numbers = job, numbers
        self.columns = {name: np.full(len(numbers), np.nan) for name in _ALWAYS}
        self.status = np.full(len(numbers), None, dtype=object)
        self.status.fill(Status.NOT_RUN)
        self.messages: dict[int, str] = {}
        self.bands = np.full((len(BANDS), 2, len(band_samples(job))), np.nan)
        self.node_deviation = np.full(job.nodes, np.nan)
        self.worker_failures: dict[int, Status] = {}
        """The scenarios that took a worker with them."""
        self.survivors = 0
        self.trace: Trace | None = None
        self.other_traces: list[Trace] = []
        """Of scenarios that show a requirement which the worst does not."""
        self._criteria: tuple[int, list[Criterion]] = 0, []
        self._unexplained: list[UnexplainedFailure] = []

    def add(self, task: Task, result: Outcome | WorkerFailure) -> None:
        if isinstance(result, WorkerFailure):
            self._add_worker_failure(task, result)
            return
        for row in result.rows:
            self._add_row(row)
        self.survivors += len(result.rows)
        if result.bands is not None and result.node_deviation is not None:
            self.bands[:, 0] = np.fmin(self.bands[:, 0], result.bands[:, 0])
            self.bands[:, 1] = np.fmax(self.bands[:, 1], result.bands[:, 1])
            self.node_deviation = np.fmax(self.node_deviation, result.node_deviation)
        if new := result.trace:
            old = self.trace or new
            self.trace = new if self.worst(sorted([new.number, old.number])) == new.number else old

    def _add_worker_failure(self, task: Task, failure: WorkerFailure) -> None:
        if len(task.numbers) > 1:
            if not failure.from_outside:
                self._unexplained.append(UnexplainedFailure(task.numbers, failure.message))
            return
        number = task.numbers[0]
        self.worker_failures[number] = failure.status
        row = {"status": failure.status, "end_time": failure.time, "message": failure.message}
        self._add_row({"scenario": number} | row)

    def _add_row(self, row: Row) -> None:
        index = self.numbers.index(row["scenario"])
        self.status[index] = Status(row["status"])
        if row["message"]:
            self.messages[row["scenario"]] = row["message"]
        for name, value in row.items():
            if name not in ("scenario", "status", "message"):
                if name not in self.columns:
                    self.columns[name] = np.full(len(self.numbers), np.nan)
                self.columns[name][index] = value

    def add_column(self, name: str, values: dict[int, float]) -> None:
        self.columns[name] = np.array([values.get(number, np.nan) for number in self.numbers])

    def criteria(self) -> list[Criterion]:
        if self._criteria[0] != len(self.columns):
            self._criteria = len(self.columns), list(criteria(self.job, self.columns))
        return self._criteria[1]

    def column(self, name: str) -> Array:
        return self.columns.get(name, np.full(len(self.numbers), np.nan))

    def has(self, *statuses: Status, at: Any = slice(None)) -> Any:
        return np.array([status in statuses for status in self.status[at]], dtype=bool)

    def is_done(self, number: int) -> bool:
        return self.status[self.numbers.index(number)] != Status.NOT_RUN

    def unexplained(self) -> list[UnexplainedFailure]:
        found = {
            failure
            for failure in self._unexplained
            if not self.worker_failures.keys() & set(failure.numbers)
        }
        return sorted(found, key=lambda failure: (failure.numbers, failure.message))

    def has_plant_fault(self) -> bool:
        return bool(self.has(*PLANT_FAULTS).any() or self.unexplained())

    def passed(self, at: Any = slice(None)) -> Any:
        """Which scenarios keep every threshold that applies to a scenario alone."""
        passed = self.has(Status.COMPLETED, at=at)
        for criterion in self.criteria():
            if criterion.judges_each:
                values = self.column(criterion.column)[at]
                passed &= criterion.keeps(values) | (criterion.sampled & np.isnan(values))
        return passed

    def worst(self, among: list[int] | None = None) -> int | None:
        """Of those that can be traced: one that ended early, else failed, else came closest to
        a requirement's limit, else cost most."""
        numbers = np.array(self.numbers if among is None else among)
        at = numbers - self.numbers[0]
        completed = self.has(Status.COMPLETED, at=at)
        traceable = completed | (self.columns["end_time"][at] > 0)
        traceable &= ~np.isin(numbers, list(self.worker_failures))
        cost = np.nan_to_num(self.columns["transient_cost"][at], nan=np.inf)
        margin = np.full(len(at), np.inf)
        for one in (one for one in self.criteria() if one.is_required and one.limit is not None):
            margin = np.fmin(margin, one.relative_margin(self.column(one.column)[at]))
        first = np.lexsort((numbers, -cost, margin, self.passed(at), completed, ~traceable))[0]
        return int(numbers[first]) if traceable[first] else None
