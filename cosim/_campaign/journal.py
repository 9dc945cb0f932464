"""Results as they come, a line of JSON for each task, so that a killed campaign resumes."""

import copy
import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cosim._loop.job import Job, Outcome, Status, Task, WorkerFailure
from neuralpi.common.files import file_sha256, unwritable
from neuralpi.common.version import __version__
from neuralpi.runs.layout import JOURNAL_PREFIX, PLANT_LOG
from neuralpi.study.identity import study_sha256

_LOG_BYTES = 10_000_000


class Journal:
    """Its name holds a hash of the job: results of another study or file are never taken up."""

    def __init__(self, folder: Path, job: Job) -> None:
        self._folder = folder
        self._path = folder / f"{JOURNAL_PREFIX}{_fingerprint(job)}.jsonl"
        if not self._path.exists():
            (folder / PLANT_LOG).unlink(missing_ok=True)
        _append(self._path, "")  # from now on, an earlier report is not the latest word

    def of_baseline(self, number: int) -> "Journal":
        other = copy.copy(self)
        other._path = self._path.with_stem(f"{self._path.stem}-{number}")
        _append(other._path, "")
        return other

    def earlier(self, purpose: str) -> Iterator[tuple[Task, Outcome | WorkerFailure]]:
        with self._path.open("rb") as lines:
            for line in lines:
                try:
                    task, result = _decode(json.loads(line))
                except (ValueError, KeyError, TypeError):
                    continue  # cut short by the kill
                if task.purpose == purpose:
                    yield task, result

    def record(self, task: Task, result: Outcome | WorkerFailure) -> None:
        entry: dict[str, Any] = asdict(task)
        if isinstance(result, WorkerFailure):
            entry["worker_failure"] = asdict(result)
        else:
            entry |= {"rows": result.rows, "bands": result.bands, "nodes": result.node_deviation}
        _append(self._path, "\n" + json.dumps(entry, default=np.ndarray.tolist))

    def log(self, task: Task, text: str) -> None:
        path = self._folder / PLANT_LOG
        if text.strip() and (not path.exists() or path.stat().st_size < _LOG_BYTES):
            numbers = dict.fromkeys(task.numbers[:1] + task.numbers[-1:])
            title = "scenario " + " to ".join(map(str, numbers)) if numbers else "loading"
            _append(path, f"--- {title} ---\n{text.rstrip()}\n")

    def discard(self) -> None:
        """Once the report is written, this journal and any older one have served."""
        for path in self._folder.glob(f"{JOURNAL_PREFIX}*.jsonl"):
            path.unlink()


def _append(path: Path, text: str) -> None:
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise unwritable(path, error) from error


def _decode(entry: dict[str, Any]) -> tuple[Task, Outcome | WorkerFailure]:
    task = Task(entry["purpose"], tuple(entry["numbers"]))
    if failure := entry.get("worker_failure"):
        return task, WorkerFailure(**failure | {"status": Status(failure["status"])})
    return task, Outcome(entry["rows"], np.array(entry["bands"]), np.array(entry["nodes"]))


def _fingerprint(job: Job) -> str:
    """Files count by their content, so that a run which was moved still resumes."""
    files = {name: file_sha256(path) for name, path in job.files.items()}
    text = json.dumps([__version__, study_sha256(job.study), files])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
