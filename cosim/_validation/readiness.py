"""Finding out before a long training whether its result could be validated."""

import os
from pathlib import Path

from cosim._controller import ControllerInfo
from cosim._loop.job import Job
from cosim._loop.stand_ins import NoActionSource
from cosim._validation.controllers import refuse_message_stress
from cosim._validation.plants import choose_plant
from cosim._validation.venue import Venue
from cosim._workers.scratch import Scratch
from neuralpi._errors import InputError
from neuralpi._files import PathLike
from neuralpi._law import untrained_law
from neuralpi._progress import Progress, silent
from neuralpi._study.schema import Study


def check_can_validate(
    study: Study,
    scheduler: str | None = None,
    *,
    junit: PathLike | None = None,
    progress: Progress = silent,
) -> None:
    """Raise the `InputError` that `validate` would, as far as it needs no trained controller."""
    venue = Venue(scheduler, workers=1)
    refuse_unwritable(junit)
    with Scratch() as scratch:
        plant = choose_plant(study, None, [], scratch.folder("stage"), progress)
        nodes = plant.source.info.nodes
        refuse_message_stress(study, untrained_law(study, nodes))
        if scheduler is not None or not plant.is_ours:
            stand_in = NoActionSource(ControllerInfo(nodes, edges=0, max_lanes=1))
            with venue.dispatcher(Job(study, plant.source, stand_in), scratch):
                pass  # a worker has now loaded the plant


def refuse_unwritable(junit: PathLike | None) -> None:
    if junit is None:
        return
    parent = next(folder for folder in Path(junit).absolute().parents if folder.exists())
    if Path(junit).is_dir() or not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"--junit: cannot write the file {junit}. Choose another path.")
