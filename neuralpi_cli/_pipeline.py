"""The main job, from a study to its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cosim
import export
import neuralpi
from cosim.commands import check_can_validate
from neuralpi.analysis import check_equilibrium
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import default_folder, locked, refuse_other_run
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
    """Train, export, build the plant, validate and report. An interrupted run goes on."""
    study = neuralpi.load_study(study, overrides)
    folder = Path(out) if out is not None else default_folder(study)
    if study.controller.needs_training:
        check_equilibrium(study)
    refuse_other_run(folder, study)
    with locked(folder):
        check_can_validate(study, scheduler, junit=junit, progress=progress)
        if study.controller.needs_training:
            trained = neuralpi.train(study, folder, device=device, progress=progress)
            export.export_controller(trained, progress=progress)
        report = cosim.validate(
            study, folder, scheduler=scheduler, workers=workers, junit=junit, progress=progress
        )
        export.export_controller(folder, format="fmu2", progress=progress)
    return report
