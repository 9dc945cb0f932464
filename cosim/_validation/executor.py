"""Where a campaign runs: on this machine's cores, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cosim._campaign.dispatching import Dispatcher, batches
from cosim._loop.job import Job, Task
from cosim._validation.refusals import refuse_unprovable_shares
from cosim._workers.pool import local_runner, usable_cores
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import InputError, import_extra


@dataclass(frozen=True)
class Executor:
    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and (type(self.workers) is not int or self.workers < 1):
            raise InputError(f"--workers: {self.workers!r} is no count. Give 1 or more.")
        if self.scheduler is not None:
            import_extra("distributed", "cluster")

    @contextmanager
    def dispatcher(self, job: Job, scratch: Scratch) -> Iterator[Dispatcher]:
        """Its workers have loaded the files, so what they refuse is refused before any result."""
        refuse_unprovable_shares(job)
        if self.scheduler is None:
            workers = self.workers or usable_cores()
            runner = local_runner(job, scratch, workers)
        else:
            from cosim._workers.cluster import cluster_runner

            workers, runner = 1, cluster_runner(job, self.scheduler, self.workers)
        with runner as running:
            dispatcher = Dispatcher(job, running)
            if not job.plant.info.runs_once:
                dispatcher.each(
                    [Task("open")] * min(workers, len(batches(job, job.scenario_numbers)))
                )
            yield dispatcher
