"""The main job, from a study to its report."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import cosim
import export
import neuralpi
from cosim.commands import attempt, check_can_validate, refuse_foreign_files
from neuralpi.analysis import check_equilibrium
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import (
    default_folder,
    locked,
    refuse_other_run,
    refuse_to_store,
    study_to_store,
)
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.reading import StudyLike


def run(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    device: str = "auto",
    overrides: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    junit: PathLike | None = None,
    progress: Progress = silent,
) -> "cosim.Report":
    """Train, export, build the plant, validate and report. An interrupted run goes on.

    Args:
        study: a study, its file, or the name of a built-in one.
        out: the run folder; left out, one under `runs/`.
        device: where to train: "auto", "cpu", "cuda" or "mps".
        overrides: new values by dotted key of the study.
        scheduler: the address of a Dask scheduler to run the scenarios on.
        workers: the most plant processes to run at once; left out, one for each core.
        junit: a file to write the checks to, as JUnit XML.
        progress: is told of each stage, episode and batch of scenarios.
    """
    with ExitStack() as lock:
        with attempt(study, out, overrides, junit):
            loaded = neuralpi.load_study(study, overrides)
            folder = Path(out) if out is not None else default_folder(loaded)
            if loaded.controller.needs_training:
                check_equilibrium(loaded)
            refuse_other_run(folder, loaded)
            refuse_to_store(folder, stored := study_to_store(folder, loaded))
            refuse_foreign_files(folder, loaded)
            lock.enter_context(locked(folder))
            check_can_validate(loaded, scheduler, junit=junit, progress=progress)
            if loaded.controller.needs_training:
                trained = train(
                    stored,
                    folder,
                    device=device,
                    scheduler=scheduler,
                    workers=workers,
                    progress=progress,
                )
                export.export_controller(trained, progress=progress)
            report = cosim.validate(
                loaded, folder, scheduler=scheduler, workers=workers, junit=junit, progress=progress
            )
        export.export_controller(folder, format="fmu2", progress=progress)
    return report


def train(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    device: str = "auto",
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> "neuralpi.Run":
    """Like `neuralpi.train`, and for an FMU it first fits the model to train on.

    Args:
        study: a study, its file, or the name of a built-in one.
        out: the run folder; left out, one under `runs/`.
        device: where to train: "auto", "cpu", "cuda" or "mps".
        scheduler: the address of a Dask scheduler to run the experiments on.
        workers: the most plant processes to run at once; left out, one for each core.
        progress: is told of each stage, episode and batch of experiments.
    """
    loaded = study if isinstance(study, neuralpi.Study) else neuralpi.load_study(study)
    folder = Path(out) if out is not None else default_folder(loaded)
    on_model = partial(neuralpi.train, loaded, folder, device=device, progress=progress)
    if not (isinstance(loaded.plant, FmuPlant) and loaded.controller.needs_training):
        return on_model()
    from cosim.commands import train_on_fitted_model
    from neuralpi.training import check_device

    check_device(device)  # the experiments may take long
    return train_on_fitted_model(
        loaded, folder, on_model, scheduler=scheduler, workers=workers, progress=progress
    )
