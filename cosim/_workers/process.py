"""One worker process, seen from outside: it answers, crashes or hangs."""

import contextlib
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import psutil

from cosim._loop.heartbeat import Heartbeat, Phase
from cosim._loop.job import Job, Outcome, Status, Task, WorkerFailure
from cosim._workers.cleanup import end_process_group
from cosim._workers.scratch import Scratch
from cosim._workers.serve import JOB_FILE
from neuralpi.common.errors import InputError

_POLL = 0.1
_OPEN_TIMEOUT = 300.0
_START_TIMEOUTS = 3
_CLOSE_TIMEOUT = 10.0
_LOG_BYTES = 64_000
_LOG_BYTES_ON_DISK = 8_000_000
_LAST_LINES = 5
_MAX_LEAKED_BYTES = 200 * 2**20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Reply(NamedTuple):
    result: Outcome | WorkerFailure
    log: str
    """The end of what the worker printed during the task."""


class Worker:
    """Its folder holds its copy of the job's files, its log, and its temporary files."""

    def __init__(self, job: Job, files: dict[str, Path], scratch: Scratch) -> None:
        self._job, self._scratch = job, scratch
        self._folder = folder = scratch.folder("worker")
        for name, file in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / name)
        (folder / JOB_FILE).write_bytes(pickle.dumps(job))
        (folder / ".tmp").mkdir()
        self._pulse = Heartbeat(folder)
        self._log = (folder / ".log").open("a+b", buffering=0)
        self._log_so_far = ""
        self._first_memory: int | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "cosim._workers.serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            cwd=folder,
            env=_environment(folder / ".tmp"),
            start_new_session=True,
        )
        scratch.adopt(self._process.pid)
        self._replies: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read_replies, daemon=True)
        self._reader.start()

    def perform(self, task: Task) -> Reply:
        """After a `WorkerFailure` the worker must be closed."""
        assert self._process.stdin
        with contextlib.suppress(OSError):  # it has died, which the wait will find
            pickle.dump(task, self._process.stdin)
            self._process.stdin.flush()
        answer = self._await_answer()
        if isinstance(answer, InputError):
            raise answer
        if isinstance(answer, Outcome):
            return Reply(answer, self._take_log())
        self.kill()
        code = self._process.wait()
        log = self._take_log()
        return Reply(self._death(answer, code, log), log)

    def has_leaked(self) -> bool:
        """Whether it has grown much since its first task, as with FMUs that free too little."""
        try:
            memory = psutil.Process(self._process.pid).memory_info().rss
        except psutil.Error:
            return False
        self._first_memory = self._first_memory or memory
        return memory - self._first_memory > _MAX_LEAKED_BYTES

    def kill(self) -> None:
        if self._process.returncode is None:
            end_process_group(self._process.pid)

    def ask_to_end(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def close(self) -> None:
        self.ask_to_end()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_CLOSE_TIMEOUT)
        end_process_group(self._process.pid)
        self._process.wait()
        self._scratch.release(self._process.pid)
        self._reader.join(_CLOSE_TIMEOUT)
        self._log.close()
        self._pulse.close()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _read_replies(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies, contextlib.suppress(Exception):
            while True:
                self._replies.put(pickle.load(replies))
        self._replies.put(Status.CRASHED)

    def _await_answer(self) -> object:
        """Counts polls, not the clock, so that a machine that slept sees no hang."""
        last, stalled = None, 0.0
        while True:
            with contextlib.suppress(queue.Empty):
                answer = self._replies.get(timeout=_POLL)
                if answer is Status.CRASHED:  # let it finish dying, to learn of what
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        self._process.wait(_CLOSE_TIMEOUT)
                return answer
            if self._process.poll() is not None:
                return Status.CRASHED
            if os.fstat(self._log.fileno()).st_size > _LOG_BYTES_ON_DISK:
                self._log_so_far = self._take_log()
            now = self._pulse.read()
            last, stalled = now, stalled + _POLL if now == last else 0.0
            if stalled > self._patience(now[1]):
                return Status.HUNG

    def _patience(self, phase: Phase) -> float:
        timeout = max(self._job.study.validation.timeout, self._job.plant.info.least_timeout)
        if phase == Phase.OPENING:
            return max(timeout, _OPEN_TIMEOUT)
        return timeout * (_START_TIMEOUTS if phase == Phase.STARTING else 1)

    def _death(self, answer: object, code: int, log: str) -> WorkerFailure:
        _, phase, sample = self._pulse.read()
        time = float(self._job.times(sample))
        if answer is Status.HUNG:
            status, what = Status.HUNG, f"gave no answer for {self._patience(phase):g} s"
        elif answer is Status.CRASHED:
            status, what = Status.CRASHED, _how_it_ended(code)
        else:
            status, what, log = Status.FAILED, f"failed: {str(answer).rstrip('.')}", ""
        who = "plant"
        if phase == Phase.CONTROLLER:
            status, who = Status.CONTROLLER_FAILED, "controller"
        when = {Phase.OPENING: "While loading", Phase.STARTING: "While starting"}
        message = f"{when.get(phase, f'At {time:g} s')}: the {who} {what}."
        if lines := [line.strip()[:200] for line in log.splitlines() if line.strip()]:
            message += " Last log lines: " + " | ".join(lines[-_LAST_LINES:])
        return WorkerFailure(status, time, message, answer is Status.CRASHED and -code in (9, 15))

    def _take_log(self) -> str:
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LOG_BYTES))
        text = self._log_so_far + self._log.read(2 * _LOG_BYTES).decode(errors="replace")
        self._log.truncate(0)
        self._log_so_far = ""
        return text[-_LOG_BYTES:]


def _how_it_ended(code: int) -> str:
    if code >= 0:
        return f"ended its process with exit status {code}"
    return f"crashed ({signal.strsignal(-code) or f'signal {-code}'})"


def _environment(temporary: Path) -> dict[str, str]:
    """A worker finds the modules and the cache that we find, from its other working folder."""
    changes = _ONE_THREAD | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(temporary))
    changes["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    if cache := os.environ.get("NEURALPI_CACHE"):
        changes["NEURALPI_CACHE"] = str(Path(cache).absolute())
    return os.environ | changes
