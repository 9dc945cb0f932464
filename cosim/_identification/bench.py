"""Experiments on the FMU: in the workers, each batch kept on disk, and a crash contained."""

import hashlib
import json
import math
from collections import deque
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from cosim._campaign.dispatching import Dispatcher
from cosim._identification.experiments import Experiments, Records
from cosim._identification.worker import ExperimentSource, ExperimentTask, Recorded
from cosim._loop.job import Status, Task, WorkerFailure
from neuralpi.common.arrays import Array
from neuralpi.common.errors import NeuralPIError
from neuralpi.common.files import write_whole
from neuralpi.common.progress import Progress
from neuralpi.runs.law_storage import flatten_law

_NARROWEST_SPLIT = 16
_PATIENCE = 8
"""So many workers may die in a row. A hang takes long, and counts as several."""
_DEATHS_PER_HANG = 4


class TimeLimitError(Exception):
    """The FMU ends at a time of its own, now in `Bench.longest`. Plan the experiments again."""


class Bench:
    """`identity` tells this FMU and its setting from any other, and names the files with it."""

    def __init__(
        self, dispatcher: Dispatcher, folder: Path, identity: str, outputs: int, progress: Progress
    ) -> None:
        self._dispatcher, self._folder, self._identity = dispatcher, folder, identity
        self._outputs, self._progress = outputs, progress
        self._with_failures: set[Path] = set()
        self._deaths, self.job = 0, dispatcher.job
        self.longest = 2**62
        """The most samples that a run may have."""
        self.runs = self.samples = 0
        self.deaths: list[str] = []
        """Why workers died, in runs that could be done without."""

    def run(self, stage: str, experiments: Experiments, *, cut: bool = False) -> Records:
        """With `cut`, a batch that kills its worker is run again until just before that."""
        lanes, job = len(experiments.numbers), self.job
        count = max(math.ceil(lanes / job.plant.info.max_lanes), 1 + (lanes >= _NARROWEST_SPLIT))
        tasks: deque[Task] = deque()
        done: dict[tuple[int, ...], Records] = {}

        def plan(chosen: tuple[int, ...], samples: int, cause: str = "") -> None:
            part = replace(experiments.lanes(list(chosen)), samples=samples)
            task = ExperimentTask("experiment", chosen, part, cause)
            if records := self._kept(part):
                take(task, records)
            else:
                tasks.append(task)

        def take(task: ExperimentTask, records: Records) -> None:
            done[task.numbers] = _lengthened(records, experiments.samples, task.cut_short_by)
            self._progress(stage, sum(map(len, done)), lanes)

        self._progress(stage, 0, lanes)
        for chosen in np.array_split(np.arange(lanes), count):
            plan(tuple(chosen.tolist()), experiments.samples)
        for task, result in self._dispatcher.results(tasks):
            assert isinstance(task, ExperimentTask) and task.experiments
            if isinstance(result, Recorded) and result.records:
                self._deaths = 0
                take(task, self._keep(task.experiments, result.records))
                continue
            cause, reached = self._note_death(result, job.study.controller.sample_time)
            if self._deaths >= _PATIENCE:
                if not any(records.complete.any() for records in done.values()):
                    raise self.plant_error(cause)
                for lost in (task, *tasks):  # the runs that are left are the more demanding ones
                    assert isinstance(lost, ExperimentTask)
                    take(lost, self._nothing(experiments, len(lost.numbers), cause))
                tasks.clear()
            elif cut and 2 < reached < task.experiments.samples:
                plan(task.numbers, reached, cause)
            elif len(task.numbers) > 1:
                for lane in task.numbers:
                    plan((lane,), task.experiments.samples, task.cut_short_by)
            else:
                take(task, self._nothing(experiments, 1, cause))
        self._deaths = 0
        return self._counted(Records.joined([done[key] for key in sorted(done)]))

    def needed(self, stage: str, experiments: Experiments) -> Records:
        """Runs of which the plant must give up in none."""
        records = self.run(stage, experiments)
        if cause := next(filter(None, records.failures), None):
            raise self.plant_error(cause)
        return records

    def derivatives(self, run: Experiments) -> tuple[Array, Array, Array] | None:
        """The FMU's own A, B and C at the end of this run, if it offers them and does not fail."""
        source = self.job.plant
        if not (isinstance(source, ExperimentSource) and source.derivatives):
            return None
        task = ExperimentTask("experiment", (0,), run, linearises=True)
        result = self._dispatcher.each([task])[0][1]
        return result.matrices if isinstance(result, Recorded) else None

    def plant_error(self, cause: str) -> NeuralPIError:
        """Runs that failed are forgotten, since the user may remove what made them fail."""
        for path in self._with_failures:
            path.unlink(missing_ok=True)
        return NeuralPIError(
            f"The plant's FMU failed during the experiments for its model. {cause} "
            "The experiments that were finished are kept, and the same command goes on from them. "
            "If it cannot bear every action, give its range as controller.limit."
        )

    def _note_death(self, result: object, sample_time: float) -> tuple[str, int]:
        if not isinstance(result, WorkerFailure):  # a fatal status, which spoils all lanes
            assert isinstance(result, Recorded)
            return result.fatal, 0
        self.deaths.append(result.message)
        self._deaths += _DEATHS_PER_HANG if result.status == Status.HUNG else 1
        return result.message, round(result.time / sample_time)

    def _counted(self, records: Records) -> Records:
        lengths = records.lengths
        self.runs, self.samples = self.runs + len(lengths), self.samples + int(lengths.sum())
        ends = {int(n) for n, cause in zip(lengths, records.failures, strict=True) if cause}
        together = sum(lengths == lengths.max()) > 1 and lengths.max() in ends
        if together and self.job.samples <= lengths.max() < self.longest:
            self.longest = int(lengths.max())
            raise TimeLimitError
        return records

    def _nothing(self, experiments: Experiments, lanes: int, cause: str) -> Records:
        outputs, u = (
            np.zeros((0, lanes, n)) for n in (self._outputs, experiments.y_start.shape[1])
        )
        return Records(outputs, u, (cause,) * lanes)

    def _keep(self, experiments: Experiments, records: Records) -> Records:
        arrays = {"outputs": records.outputs, "u": records.u}
        content = safetensors.numpy.save(arrays, {"failures": json.dumps(records.failures)})
        path = write_whole(self._path(experiments), content)
        if any(records.failures):
            self._with_failures.add(path)
        return records

    def _kept(self, experiments: Experiments) -> Records | None:
        path = self._path(experiments)
        with (
            suppress(OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError),
            safetensors.safe_open(path, "numpy") as file,
        ):
            failures = tuple(json.loads(file.metadata()["failures"]))
            if any(failures):
                self._with_failures.add(path)
            return Records(file.get_tensor("outputs"), file.get_tensor("u"), failures)
        return None

    def _path(self, experiments: Experiments) -> Path:
        digest = hashlib.sha256(self._identity.encode())
        values = {field.name: getattr(experiments, field.name) for field in fields(experiments)}
        if law := values.pop("law"):
            values["outline"], arrays = flatten_law(law)
            values |= {f"law.{name}": np.asarray(array) for name, array in arrays.items()}
        for name, value in values.items():
            is_array = isinstance(value, np.ndarray)
            digest.update(f"{name} {value.shape if is_array else value}".encode())
            digest.update(value.tobytes() if is_array else b"")
        return self._folder / f"{digest.hexdigest()[:24]}.safetensors"


def _lengthened(records: Records, samples: int, cause: str) -> Records:
    missing = ((0, samples - len(records.u)), (0, 0), (0, 0))
    outputs, u = (np.pad(x, missing, constant_values=np.nan) for x in (records.outputs, records.u))
    return Records(outputs, u, tuple(failure or cause for failure in records.failures))
