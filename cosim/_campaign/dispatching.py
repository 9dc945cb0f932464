"""Handing scenarios to workers in batches, and finding the scenario that kills a worker."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cosim._campaign.journal import Journal
from cosim._campaign.results import Results
from cosim._loop.job import Job, Outcome, Purpose, Status, Task, WorkerFailure
from cosim._workers.pool import Runner

_WIDEST_BATCH = 80
_NARROWEST_SPLIT = 16
_FAILURES_BEFORE_GIVING_UP = 20
_FAILURES_PER_HANG = 4


def batches(job: Job, numbers: range) -> list[range]:
    """They depend on the job alone, so that no result depends on the number of workers."""
    widest = min(_WIDEST_BATCH, job.plant.info.max_lanes, job.controller.info.max_lanes)
    count = math.ceil(len(numbers) / widest)
    if widest > 1 and len(numbers) >= _NARROWEST_SPLIT:
        count += count % 2  # cores come in even numbers
    size = math.ceil(len(numbers) / count)
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


class Dispatcher:
    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self._runner = job, runner
        self.journal: Journal | None = None

    def results(self, tasks: deque[Task]) -> Iterator[tuple[Task, Outcome | WorkerFailure]]:
        """Results as they come. The caller may add to `tasks`, or clear it, on the way."""
        pending: dict[Any, Task] = {}
        retried: set[Task] = set()
        while tasks or pending:
            room = min(self._runner.capacity(), self.job.plant.info.max_workers or math.inf)
            while tasks and len(pending) < room:
                task = tasks.popleft()
                pending[self._runner.submit(task)] = task
            for future in self._runner.wait(pending):
                task, reply = pending.pop(future), future.result()
                if self.journal:
                    self.journal.log(task, reply.log)
                was_killed = isinstance(reply.result, WorkerFailure) and reply.result.from_outside
                if was_killed and task not in retried and not self.job.plant.info.runs_once:
                    retried.add(task)
                    tasks.appendleft(task)
                elif isinstance(reply.result, Outcome) and reply.result.is_lost:
                    tasks.extendleft(reversed(_singly(task)))
                else:
                    yield task, reply.result

    def each(
        self, tasks: Iterable[Task], tell: Callable[[int], None] = lambda done: None
    ) -> list[tuple[Task, Outcome | WorkerFailure]]:
        """All results, in the order of their scenarios. `tell` hears how many tasks are done."""
        found = []
        for pair in self.results(deque(tasks)):
            found.append(pair)
            tell(len(found))
        return sorted(found, key=lambda pair: pair[0].numbers)

    def fill(self, results: Results, purpose: Purpose, tell: Callable[[int], None]) -> None:
        """Run what the journal lacks of `results`. `tell` hears how many are done."""
        for task, result in self.journal.earlier(purpose) if self.journal else ():
            results.add(task, result)
        tasks: deque[Task] = deque()
        for batch in batches(self.job, results.numbers):
            missing = tuple(number for number in batch if not results.is_done(number))
            whole = len(missing) == len(batch)
            tasks += [Task(purpose, missing)] if whole else _singly(Task(purpose, missing))
        tell(results.survivors + len(results.worker_failures))
        for task, result in self.results(tasks):
            results.add(task, result)
            if self.journal and not (isinstance(result, WorkerFailure) and result.from_outside):
                self.journal.record(task, result)
            if isinstance(result, WorkerFailure) and len(task.numbers) > 1:
                tasks.extendleft(reversed(_singly(task)))
            if _is_hopeless(results):
                tasks.clear()
            tell(results.survivors + len(results.worker_failures))


def _singly(task: Task) -> list[Task]:
    return [Task(task.purpose, (number,)) for number in task.numbers]


def _is_hopeless(results: Results) -> bool:
    """A plant that has killed a worker in every scenario so far is not given thousands more."""
    if results.survivors:
        return False
    weights = (
        _FAILURES_PER_HANG if s == Status.HUNG else 1 for s in results.worker_failures.values()
    )
    return sum(weights) >= _FAILURES_BEFORE_GIVING_UP
