"""Workers on this machine: started when needed, kept between tasks, replaced when they fail."""

import os
import threading
from collections.abc import Collection, Iterator
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from cosim._loop.job import Job, Outcome, Task
from cosim._workers.process import Reply, Worker
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import NeuralPIError


class Runner(Protocol):
    """Somewhere to run tasks. A future's `result()` is a `Reply`."""

    def capacity(self) -> int:
        """How many tasks should be under way at once."""

    def submit(self, task: Task) -> Any: ...

    def wait(self, pending: Collection[Any]) -> Collection[Any]:
        """The futures that are done; it may return with none."""


class Pool:
    """`perform` may be called from many threads; each call has a worker to itself."""

    def __init__(self, job: Job, files: dict[str, Path], scratch: Scratch) -> None:
        self._job, self._files, self._scratch = job, files, scratch
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._changed = threading.Condition()
        self._closed = False

    def perform(self, task: Task) -> Reply:
        worker, reusable = self._take(), False
        try:
            reply = worker.perform(task)
            reusable = isinstance(reply.result, Outcome) and not worker.has_leaked()
            return reply
        finally:
            if not reusable:
                worker.close()
            with self._changed:
                self._busy.remove(worker)
                self._idle += [worker] * reusable
                self._changed.notify_all()

    def _take(self) -> Worker:
        with self._changed:
            if self._closed:
                raise NeuralPIError("The campaign was stopped.")
            try:
                idle = self._idle
                worker = idle.pop() if idle else Worker(self._job, self._files, self._scratch)
            except OSError as error:
                raise NeuralPIError(
                    f"Cannot start a worker in {self._scratch.path.parent}: {error}. "
                    "Free some space or memory, or use fewer --workers."
                ) from error
            self._busy.add(worker)
            return worker

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            self._changed.wait_for(lambda: not self._busy)
        for worker in self._idle:
            worker.ask_to_end()
        while self._idle:
            self._idle.pop().close()


class _LocalRunner:
    def __init__(self, pool: Pool, threads: futures.Executor, workers: int) -> None:
        self._pool, self._threads, self._workers = pool, threads, workers

    def capacity(self) -> int:
        return self._workers

    def submit(self, task: Task) -> Any:
        return self._threads.submit(self._pool.perform, task)

    def wait(self, pending: Collection[Any]) -> Collection[Any]:
        return futures.wait(pending, 1.0, futures.FIRST_COMPLETED).done


@contextmanager
def local_runner(job: Job, scratch: Scratch, workers: int) -> Iterator[Runner]:
    pool = Pool(job, job.files, scratch)
    with futures.ThreadPoolExecutor(workers) as threads:
        try:
            yield _LocalRunner(pool, threads, workers)
        finally:
            pool.close()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
