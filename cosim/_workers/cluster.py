"""Workers on a Dask cluster. Each Dask worker keeps a pool of ours, so no FMU can take it down."""

import asyncio
import contextlib
import threading
import time
import uuid
from collections.abc import Collection, Iterator
from typing import Any

import distributed

from cosim._loop.job import Job, Task
from cosim._workers.pool import Pool, Runner
from cosim._workers.process import Reply
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.version import __version__

_CONNECT_TIMEOUT = 10.0
_EMPTY_TIMEOUT = 120.0


class _Files(distributed.WorkerPlugin):
    """Dask sends a plugin once to each worker, also to those that join later."""

    def __init__(self, job: Job) -> None:
        self._job, self._version = job, __version__
        self._contents = {name: path.read_bytes() for name, path in job.files.items()}

    def setup(self, worker: Any) -> None:
        if self._version != __version__:
            raise InputError(
                f"A worker has neuralpi {__version__}, and this machine {self._version}. "
                "Install the same version everywhere."
            )
        self._scratch = Scratch()
        files = {name: self._scratch.path / str(i) for i, name in enumerate(self._contents)}
        for name, path in files.items():
            path.write_bytes(self._contents.pop(name))
        self.pool = Pool(self._job, files, self._scratch)

    async def teardown(self, worker: Any) -> None:
        if hasattr(self, "pool"):
            await asyncio.to_thread(self.pool.close)
            await asyncio.to_thread(self._scratch.close)


class _Departure(distributed.SchedulerPlugin):
    """Takes the files off the workers if their client is killed."""

    def __init__(self, client: str, name: str) -> None:
        self._client, self._name = client, name

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.loop.add_callback(self._withdraw, scheduler)

    async def _withdraw(self, scheduler: Any) -> None:
        with contextlib.suppress(ValueError):
            scheduler.remove_plugin(self._name)
        with contextlib.suppress(ValueError):
            await scheduler.unregister_worker_plugin(None, self._name)


def _perform(name: str, task: Task) -> Reply:
    plugin: Any = distributed.get_worker().plugins[name]
    return plugin.pool.perform(task)


class _ClusterRunner:
    def __init__(self, client: Any, name: str, workers: int | None) -> None:
        self._client, self._name, self._workers = client, name, workers
        self._news = threading.Event()
        self._seen_workers = time.monotonic()
        self._counted, self._threads = -float("inf"), 0

    def capacity(self) -> int:
        if (now := time.monotonic()) > self._counted + 1:
            self._counted, self._threads = now, sum(self._client.nthreads().values())
        if self._threads:
            self._seen_workers = now
        elif now > self._seen_workers + _EMPTY_TIMEOUT:
            raise NeuralPIError(
                f"The Dask scheduler has had no worker for {_EMPTY_TIMEOUT:g} s. "
                "Start some with `dask worker`; the same command then resumes."
            )
        return self._workers or max(1, 2 * self._threads)

    def submit(self, task: Task) -> Any:
        # A retry covers a Dask worker that is shutting down, and refuses the task meanwhile.
        future = self._client.submit(_perform, self._name, task, pure=False, retries=2)
        future.add_done_callback(lambda _: self._news.set())
        return future

    def wait(self, pending: Collection[Any]) -> Collection[Any]:
        self._news.wait(1.0)
        self._news.clear()
        return [future for future in pending if future.done()]


@contextlib.contextmanager
def cluster_runner(job: Job, address: str, workers: int | None) -> Iterator[Runner]:
    name = f"neuralpi-{uuid.uuid4().hex}"
    with _connect(address) as client:
        try:
            _install(client, job, name)
            yield _ClusterRunner(client, name, workers)
        except (distributed.CancelledError, distributed.KilledWorker, OSError) as error:
            raise NeuralPIError(
                f"The Dask cluster at {address} was lost ({type(error).__name__}). "
                "Start it again; the same command then resumes."
            ) from error
        finally:
            if client.status == "running":
                with contextlib.suppress(Exception):  # `_Departure` does it otherwise
                    client.unregister_worker_plugin(name)


def _connect(address: str) -> Any:
    try:
        if not address.strip():
            raise ValueError("it is empty")
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler: cannot reach a Dask scheduler at '{address}' ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None


def _install(client: Any, job: Job, name: str) -> None:
    try:
        client.register_plugin(_Departure(client.id, name), name)
        client.register_plugin(_Files(job), name)
    except ImportError as error:
        raise InputError(
            f"The cluster cannot import neuralpi ({error}). "
            "Install it for the scheduler and for every worker."
        ) from None
