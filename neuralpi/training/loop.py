"""`train`: from a study to a finished checkpoint, resuming whatever is already there."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from neuralpi.analysis import check_equilibrium
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from neuralpi.runs.equations import write_equations
from neuralpi.runs.folder import CHECKPOINT, Run, default_folder, writing_run
from neuralpi.runs.goals import unmet_goals
from neuralpi.study.reading import StudyLike, load_study
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.untrained import untrained_law
from neuralpi.training.devices import check_device
from neuralpi.training.episodes import Episodes
from neuralpi.training.fastest import episodes_on
from neuralpi.training.kernel.rollout import cores_left_to_the_kernel
from neuralpi.training.plants import model_of
from neuralpi.training.problem import Problem
from neuralpi.training.program import numpy_law
from neuralpi.training.stage import Stage, saved_controller
from neuralpi.training.user_plant import Plant

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_RESPONSE, _RESPONSE_IN_0_1 = "first_response", "plant_response"


def train(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    device: str = "auto",
    plant: Plant | PlantModel | None = None,
    progress: Progress = silent,
) -> Run:
    """Train a study's controller, or go on where an earlier call stopped, and return its run.

    Args:
        study: a study, its file, or the name of a built-in one.
        out: the run folder; left out, one under `runs/`.
        device: "cpu", "cuda", "mps", or "auto" for the one that the run began on, else the fastest.
        plant: the model to train on, for a study whose `[plant]` is an FMU.
        progress: is told of each episode and its mean transient cost.
    """
    study = study if isinstance(study, Study) else load_study(study)
    check_device(device)
    check_equilibrium(study)
    if not study.controller.needs_training:
        return _write_fixed_law(study, out)
    folder = Path(out) if out is not None else default_folder(study)
    if (saved := _saved(folder)) and saved.finished and plant is None:
        with writing_run(study, folder) as run:
            return _told_of_unmet_goals(run)
    problem = Problem(study, model_of(study, plant))
    if saved and saved.finished:  # all that is left is to see that the plant is the same
        episodes = Episodes(problem)
    else:
        episodes = episodes_on(device, problem, saved.device if saved else "", progress)
    with writing_run(study, folder) as run, torch.enable_grad(), cores_left_to_the_kernel():
        _Training(episodes, run.path / CHECKPOINT, progress).finish(_saved(folder))
        if isinstance(plant, Plant):
            write_equations(run.path, episodes.problem.scenarios)
        return _told_of_unmet_goals(run)


def _told_of_unmet_goals(run: Run) -> Run:
    for unmet in unmet_goals(read_checkpoint(run.path / CHECKPOINT)):
        logging.getLogger(__name__).warning("%s", unmet)
    return run


def _saved(folder: Path) -> Checkpoint | None:
    return read_checkpoint(folder / CHECKPOINT) if (folder / CHECKPOINT).is_file() else None


def _write_fixed_law(study: Study, out: PathLike | None) -> Run:
    if not (config := native_plant(study)):
        raise InputError(
            "controller: it is fixed by the study, so there is nothing to train. "
            "Use `neuralpi run` or `neuralpi validate`, which ask the plant for its size."
        )
    checkpoint = Checkpoint(untrained_law(study, config.nodes), np.zeros(0), finished=True)
    with writing_run(study, out) as run:
        write_checkpoint(run.path / CHECKPOINT, checkpoint)
        return run


class _Training:
    """Tunes the linear controller, then trains the study's own kind from there."""

    def __init__(self, episodes: Episodes, file: Path, progress: Progress) -> None:
        self.episodes, self.file, self.progress = episodes, file, progress

    def finish(self, saved: Checkpoint | None) -> None:
        episodes, problem = self.episodes, self.episodes.problem
        if saved:
            self._refuse_other_plant(saved)
            if saved.finished:
                return
        stage = (
            Stage.resumed(episodes, saved) if saved else Stage(episodes, problem.first_controller)
        )
        if stage.is_last or not stage.is_over:
            self._complete(stage)
        if not stage.is_last:
            controller, linear = stage.controller, stage.controller()
            controller.bend(problem.measure_spans(linear))
            self._complete(Stage(episodes, controller, baseline=numpy_law(linear)))

    def _complete(self, stage: Stage) -> None:
        name = "Training" if stage.is_last else "Tuning the linear controller"
        self.episodes.prepare(stage.controller())
        saved_at, note = time.monotonic(), f"in {self.episodes.path}"
        try:
            self.progress(name, len(stage.losses), stage.schedule.total, note)
            while not stage.is_over:
                with _interrupt_deferred():
                    stage.run_episode()
                if time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                    self._save(stage)
                    saved_at = time.monotonic()
                note = f"loss {stage.losses[-1]:.4g}"
                self.progress(name, len(stage.losses), stage.schedule.total, note)
        finally:
            with _interrupt_deferred():
                self._save(stage)

    def _save(self, stage: Stage) -> None:
        checkpoint = stage.checkpoint()
        resume = checkpoint.resume | {_RESPONSE: self.episodes.problem.spans.r}
        write_checkpoint(self.file, replace(checkpoint, resume=resume, device=self.episodes.device))

    def _refuse_other_plant(self, saved: Checkpoint) -> None:
        """A user's plant is code, which the study does not hold: it is known by its response."""
        before, now = saved.resume.get(_RESPONSE, ()), self.episodes.problem.spans.r
        if not len(before) and len(before := saved.resume.get(_RESPONSE_IN_0_1, ())) == len(now):
            # That version started from other gains, which its checkpoint still holds.
            if not (first := saved_controller(self.episodes.problem.study, saved).as_at_first()):
                return
            now = self.episodes.problem.measure_spans(first, plain_messages=True).r
        if len(before) != len(now) or not np.allclose(before, now, rtol=1e-3, atol=0):
            raise InputError(
                f"{self.file.parent} holds a run that was trained on another plant. "
                "Choose another folder, or remove that first."
            )


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C back, so that weights and optimiser are never saved half a step apart."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []
    signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)
