"""A worker's plant and controller, and the tasks that it performs with them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosim._controller import Controller
from cosim._loop.heartbeat import Heartbeat
from cosim._loop.job import Job, Outcome, Row, Status, Task
from cosim._loop.master import Ending, Master, Samples
from cosim._loop.meter import Meter
from cosim._loop.stand_ins import NativeModel, NoAction
from cosim._loop.stresses import LoopStresses
from cosim._plant import Plant
from cosim._verdict import Trace
from neuralpi.common.arrays import Array
from neuralpi.study.schema import native_plant
from neuralpi.study.stress import Stress

_DRIVEN_AWAY = 1.2
"""By this factor the error must exceed that with no action, for the controller to be blamed."""
_TWIN_SAMPLES = 100_000
_TWIN_BLOCK = 64
_UNTIL_THE_END = ("steady_cost", "optimal_cost", "final_error", "final_chatter")


class Simulation:
    def __init__(self, job: Job, folder: Path, heartbeat: Heartbeat) -> None:
        self._job, self._pulse = job, heartbeat
        self._stress = job.study.validation.stress
        self._controller = job.controller.open(folder)
        self._plant = job.plant.open(folder)

    def close(self) -> None:
        self._plant.close()
        self._controller.close()

    def perform(self, task: Task) -> Outcome:
        match task.purpose:
            case "main":
                return self._measure(task.numbers, self._controller, self._stress)
            case "baseline":
                return self._measure(task.numbers, NoAction(self._job.nodes), Stress())
            case "delayed":
                return Outcome(self._measure(task.numbers, self._controller, Stress(delay=1)).rows)
            case "twin":
                return self._compare_with_native_model(task.numbers)
        return Outcome()

    def _master(
        self, numbers: Sequence[int], plant: Plant, controller: Controller, stress: Stress
    ) -> Master:
        stresses = LoopStresses(self._job, stress, numbers)
        return Master(self._job, plant, controller, stresses, numbers, self._pulse)

    def _measure(self, numbers: Sequence[int], controller: Controller, stress: Stress) -> Outcome:
        job, traced = self._job, len(numbers) == 1
        master = self._master(numbers, self._plant, controller, stress)
        meter, blocks = Meter(job, len(numbers)), []

        def observe(block: Samples) -> None:
            meter.add(block)
            if traced:
                blocks.append([None if part is None else part[:, 0].copy() for part in block[1:]])

        endings = master.run(observe, meter.block_size, job.samples, full=traced)
        columns = meter.columns(list(numbers), master.stresses.failed)
        columns |= getattr(self._plant, "figures", dict)()
        columns |= {f"count.{name}": count for name, count in self._plant.counts().items()}
        columns |= self._plant.occurrences.columns | master.stresses.occurrences.columns
        rows = [
            {"scenario": number} | {name: float(values[lane]) for name, values in columns.items()}
            for lane, number in enumerate(numbers)
        ]
        for lane, row in enumerate(rows):
            ending = endings.get(lane)
            if ending and self._drove_away(row, ending, meter.first_error[lane]):
                message = f"The loop diverged until the plant gave up. {ending.message}"
                ending = Ending(Status.DIVERGED, ending.sample, message)
            self._note_ending(row, ending)
        length = endings[0].sample if 0 in endings else job.samples + 1
        trace = self._trace(numbers[0], blocks, length) if traced and length else None
        return Outcome(rows, meter.bands, np.fmax.reduce(meter.deviation), trace)

    def _note_ending(self, row: Row, ending: Ending | None) -> None:
        status, sample, message = ending or Ending(Status.COMPLETED, self._job.samples, "")
        row |= {"status": status, "end_time": float(self._job.times(sample)), "message": message}
        if ending:
            row |= dict.fromkeys(("transient_cost", *_UNTIL_THE_END), np.nan)

    def _drove_away(self, row: Row, ending: Ending, first_error: float) -> bool:
        """Whether the plant gave up because of the controller: alone it lasts, and stays closer."""
        job = self._job
        least = max(_DRIVEN_AWAY * first_error, job.study.validation.max_final_error)
        if ending.status != Status.FAILED or job.plant.info.runs_once:
            return False
        if not row["deviation"] > least:
            return False
        meter = Meter(job, 1)
        alone = self._master([row["scenario"]], self._plant, NoAction(job.nodes), Stress())
        lasted = not alone.run(meter.add, meter.block_size, ending.sample)
        return lasted and row["deviation"] > _DRIVEN_AWAY * meter.deviation.max()

    def _trace(self, number: int, blocks: list[list], length: int) -> Trace:
        y, u, w, s, eta = (
            None if parts[0] is None else np.concatenate(parts)[:length]
            for parts in zip(*blocks, strict=True)
        )
        assert y is not None and u is not None and w is not None and eta is not None
        return Trace(number, self._job.times(np.arange(length)), y, u, w, s, eta)

    def _compare_with_native_model(self, numbers: Sequence[int]) -> Outcome:
        native = native_plant(self._job.study)
        assert native
        ours, theirs = (
            self._outputs(numbers, plant)
            for plant in (NativeModel(self._job.study, native), self._plant)
        )
        errors = np.abs(ours - theirs).max(axis=(0, 2))
        return Outcome(
            [{"scenario": n, "model_error": float(e)} for n, e in zip(numbers, errors, strict=True)]
        )

    def _outputs(self, numbers: Sequence[int], plant: Plant) -> Array:
        last = min(self._job.samples, _TWIN_SAMPLES)
        y = np.full((last + 1, len(numbers), self._job.nodes), np.nan)

        def keep(block: Samples) -> None:
            y[block.first : block.first + len(block.y)] = block.y

        self._master(numbers, plant, self._controller, self._stress).run(keep, _TWIN_BLOCK, last)
        return y
