"""Finding out before a long training whether its result could be validated."""

import os
from pathlib import Path

from cosim._campaign.tables import is_our_junit
from cosim._controller import ControllerInfo
from cosim._loop.job import Job
from cosim._loop.stand_ins import NoActionSource
from cosim._validation.baselines import ready_baselines
from cosim._validation.controllers import refuse_message_stress
from cosim._validation.executor import Executor
from cosim._validation.plants import choose_plant
from cosim._validation.refusals import refuse_unprovable_shares
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import UnwritableError
from neuralpi.common.files import PathLike, refuse_foreign
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.layout import RUN_FILES
from neuralpi.study.schema import Study
from neuralpi.systems.untrained import untrained_law


def check_can_validate(
    study: Study,
    scheduler: str | None = None,
    *,
    junit: PathLike | None = None,
    progress: Progress = silent,
) -> None:
    """Raise the `InputError` that `validate` would, as far as it needs no trained controller."""
    executor = Executor(scheduler, workers=1)
    refuse_unwritable(junit)
    with Scratch() as scratch:
        plant = choose_plant(study, None, [], scratch.folder("stage"), progress)
        nodes = plant.source.info.nodes
        refuse_message_stress(study, untrained_law(study, nodes))
        stand_in = NoActionSource(ControllerInfo(nodes, edges=0, max_lanes=1))
        refuse_unprovable_shares(job := Job(study, plant.source, stand_in))
        ready_baselines(job, executor, scratch)
        if scheduler is not None or not plant.is_ours or study.requirements:
            with executor.dispatcher(job, scratch):
                pass  # a worker has now loaded the plant


def refuse_unwritable(junit: PathLike | None) -> None:
    if junit is None:
        return
    parent = next(folder for folder in Path(junit).absolute().parents if folder.exists())
    if Path(junit).is_dir() or not parent.is_dir() or not os.access(parent, os.W_OK):
        raise UnwritableError(f"--junit: cannot write the file {junit}. Choose another path.")
    if Path(junit).name.lower() in RUN_FILES:
        raise UnwritableError(f"--junit: {junit} is the name of a run's own file. Choose another.")
    refuse_foreign(Path(junit), is_our_junit, option="--junit")
