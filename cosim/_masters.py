"""Which master steps FMUs: our own in lockstep, or FMPy's classes."""

from contextvars import ContextVar
from dataclasses import dataclass

from cosim._loop.job import Job, Task

USES_FMPY = ContextVar("USES_FMPY", default=False)
"""In a worker, for the plant and the controller of each batch that begins."""


@dataclass(frozen=True)
class FmpyTask(Task):
    """Runs through FMPy, whichever master the study names."""


def has_fmu(job: Job) -> bool:
    return any(name in job.files for name in ("plant.fmu", "controller.fmu"))


def choose_master(job: Job, task: Task) -> None:
    is_asked = job.study.validation.master == "fmpy" and task.purpose != "experiment"
    USES_FMPY.set(is_asked or isinstance(task, FmpyTask))
