"""A worker's plant and controller, and the tasks that it performs with them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from cosim._controller import Controller
from cosim._loop.heartbeat import Heartbeat
from cosim._loop.job import Job, Outcome, PlantTask, Row, Status, Task
from cosim._loop.master import Ending, Master, Samples
from cosim._loop.meter import Meter, block_size, chatter_gauge
from cosim._loop.probes import history, interference
from cosim._loop.required import refuse_missing_steps, required_columns, required_figures
from cosim._loop.stand_ins import NativeModel, NoAction, OpenLoop
from cosim._loop.stresses import LoopStresses
from cosim._loop.symptoms import Mask, Symptoms
from cosim._plant import Plant
from cosim._verdict import Trace
from neuralpi.common.arrays import Array
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.study.stress import Stress
from neuralpi.systems.plants import native_model, validated_model

_DRIVEN_AWAY = 1.2
"""By this factor the error must exceed that with no action, for the controller to be blamed."""
_UNTIL_THE_END = (
    "steady_cost",
    "optimal_cost",
    "final_error",
    "final_chatter",
    "setpoint_error",
    "action_noise",
)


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
        if isinstance(task, PlantTask):
            return task.perform(self._plant, self._pulse)
        match task.purpose:
            case "main":
                return self._measure(task.numbers, self._controller, self._stress, diagnose=True)
            case "baseline":
                return self._measure(task.numbers, self._controller, self._stress)
            case "alone":
                return self._measure(task.numbers, NoAction(self._job.initial_action), Stress())
            case "delayed":
                return self._chatter_when_late(task.numbers)
            case "twin":
                return self._compare_with_native_model(task.numbers)
            case "isolation":
                batch = self._master(task.numbers, self._plant, self._controller, self._stress)
                found = interference(batch, self._open_loop)
                return Outcome([{"scenario": task.numbers[0], "interference": found}])
        refuse_missing_steps(self._job, self._first_sample)
        return Outcome()

    def _first_sample(self, number: int, observe: Callable[[Samples], None]) -> bool:
        """Whether the plant started."""
        return not self._open_loop([number], NoAction(self._job.initial_action)).run(observe, 1, 0)

    def _open_loop(self, numbers: Sequence[int], actions: Controller) -> Master:
        return self._master(numbers, self._plant, actions, Stress())

    def _master(
        self, numbers: Sequence[int], plant: Plant, controller: Controller, stress: Stress
    ) -> Master:
        stresses = LoopStresses(
            self._job, stress, numbers, open_loop=isinstance(controller, OpenLoop)
        )
        return Master(self._job, plant, controller, stresses, numbers, self._pulse)

    def _measure(
        self, numbers: Sequence[int], controller: Controller, stress: Stress, diagnose: bool = False
    ) -> Outcome:
        job, traced = self._job, len(numbers) == 1
        master = self._master(numbers, self._plant, controller, stress)
        meter, blocks = Meter(job, len(numbers)), []

        figures = required_figures(job, numbers)

        def observe(block: Samples) -> None:
            meter.add(block)
            with np.errstate(all="ignore"):
                for figure in figures:
                    figure.add(block)
            if traced:
                y_ref = block.y_ref + np.zeros((len(block.y), 1, 1))
                parts = (*block[1:6], y_ref if job.loop_plan.changes_port("y_ref") else None)
                blocks.append(
                    [None if x is None else x[:, 0].copy() for x in (*parts, block.variables)]
                )

        endings = master.run(observe, block_size(job), job.samples, full=traced)
        columns = meter.columns(list(numbers), master.stresses.failed)
        columns |= getattr(self._plant, "figures", dict)()
        columns |= {f"count.{name}": count for name, count in self._plant.counts().items()}
        columns |= self._plant.occurrences.columns | master.stresses.occurrences.columns
        columns |= required_columns(figures, list(endings))
        if diagnose:
            columns |= self._diagnose(master, meter.symptoms, endings)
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

    def _chatter_when_late(self, numbers: Sequence[int]) -> Outcome:
        job, gauge = self._job, chatter_gauge(self._job)
        late = self._stress.model_copy(update={"delay": 1})
        master = self._master(numbers, self._plant, self._controller, late)
        with np.errstate(all="ignore"):
            endings = master.run(lambda b: gauge.add(b.first, b.u), block_size(job), job.samples)
            chatter = gauge.value((len(numbers), job.nodes)).max(axis=1)
        rows: list[Row] = []
        for lane, number in enumerate(numbers):
            rows.append({"scenario": number, "final_chatter": float(chatter[lane])})
            self._note_ending(rows[-1], endings.get(lane))
        return Outcome(rows)

    def _diagnose(
        self, master: Master, symptoms: Symptoms, endings: dict[int, Ending]
    ) -> dict[str, Array]:
        job, numbers = self._job, np.array(master.numbers)

        def rerun(lanes: Mask, actions: Array) -> Symptoms:
            found = Symptoms(job, len(actions))
            again = self._open_loop(numbers[lanes].tolist(), OpenLoop(actions[None]))
            again.run(lambda b: found.add(b, b.y_ref - b.y), block_size(job), job.samples)
            return found

        moved = (part.occurrences.last_change for part in (self._plant, master.stresses))
        completed = ~np.isin(np.arange(len(numbers)), list(endings))
        open_loop = None if job.plant.info.runs_once else rerun
        noise = float(np.max(job.channels.noise))  # one node's reaches the others
        return symptoms.diagnose(completed, np.maximum(*moved), noise, open_loop)

    def _note_ending(self, row: Row, ending: Ending | None) -> None:
        status, sample, message = ending or Ending(Status.COMPLETED, self._job.samples, "")
        row |= {"status": status, "end_time": float(self._job.times(sample)), "message": message}
        if ending:
            row |= {name: np.nan for name in ("transient_cost", *_UNTIL_THE_END) if name in row}

    def _drove_away(self, row: Row, ending: Ending, first_error: float) -> bool:
        """Whether the plant gave up because of the controller: alone it lasts, and stays closer."""
        job = self._job
        if ending.status != Status.FAILED or job.plant.info.runs_once:
            return False
        if not row["deviation"] > _DRIVEN_AWAY * first_error:
            return False
        meter = Meter(job, 1)
        alone = self._open_loop([row["scenario"]], NoAction(job.initial_action))
        lasted = not alone.run(meter.add, block_size(job), ending.sample)
        return lasted and row["deviation"] > _DRIVEN_AWAY * meter.deviation.max()

    def _trace(self, number: int, blocks: list[list], length: int) -> Trace:
        y, u, w, s, eta, y_ref, variables = (
            None if parts[0] is None else np.concatenate(parts)[:length]
            for parts in zip(*blocks, strict=True)
        )
        assert y is not None and u is not None and w is not None and eta is not None
        time, names = self._job.times(np.arange(length)), self._job.plant.info.variables.names
        return Trace(number, time, y, u, w, s, eta, y_ref, variables, names)

    def _compare_with_native_model(self, numbers: Sequence[int]) -> Outcome:
        # An altered plant has no twin, and is set against the model of training.
        job, study = self._job, self._job.study
        model = (
            validated_model(study) if job.nominal else native_model(study, study.conditions.model)
        )
        model = model or job.model
        assert model
        native = NativeModel(model, ScenarioModel(study, model).plan)
        ours, theirs = (
            history(self._master(numbers, plant, self._controller, self._stress))[0]
            for plant in (native, self._plant)
        )
        errors = np.abs(ours - theirs).max(axis=(0, 2))
        return Outcome(
            [{"scenario": n, "model_error": float(e)} for n, e in zip(numbers, errors, strict=True)]
        )
