"""`largest_stress`: how much of one stress a controller bears."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cosim._campaign.findings import conduct
from cosim._loop.job import Job
from cosim._validation.executor import Executor
from cosim._validation.prepared import prepare
from cosim._validation.request import Overrides, beside_plant, request_for_run
from cosim._verdict import Findings
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import InputError, NeuralPIError, suggestion
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import RunLike, open_run
from neuralpi.systems.plants import lines_of

_TABLE = "validation.stress."
_CLOSE_ENOUGH = 1.25
_SMALLEST_SHARE = 1 / 256
_STRESSES = (
    "parameter_spread",
    "line_outages",
    "noise",
    "delay",
    "message_loss",
    "lost_links",
    "failed_actuators",
)


@dataclass(frozen=True)
class StressLimit:
    """Between `passes` and `fails` lies the most that the controller bears."""

    key: str
    passes: float | None
    """The largest value tried that passed; None if validation fails without this stress."""
    fails: float | None
    """The least value tried that failed; None if the largest that there can be still passed."""
    failed_checks: tuple[str, ...]
    """The checks that failed at `fails`."""
    trials: tuple[tuple[float, bool], ...]
    """Each value tried, in order, and whether it passed."""


def largest_stress(
    run: RunLike,
    key: str,
    *,
    plant: PathLike | None = None,
    controller: PathLike | None = None,
    overrides: Overrides = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> StressLimit:
    """Search for the largest value of a key of `[validation.stress]` at which validation passes.

    Each trial is a whole campaign, and nothing is written. The search takes it that more stress
    never helps. It finds counts exactly, and other values to within a quarter.

    Args:
        run: a run, or its folder.
        key: the stress, such as "delay" or "validation.stress.noise".
        plant: an FMU to use in place of the study's plant.
        controller: an ONNX file or FMU to use in place of the run's own.
        overrides: new values by dotted key of the study.
        scheduler: the address of a Dask scheduler to run the scenarios on.
        workers: the most plant processes to run at once; left out, one for each core.
        progress: is told of each trial and of the scenarios that are done.
    """
    name = key.removeprefix("validation.").removeprefix("stress.")
    if name not in _STRESSES:
        raise InputError(
            f"--largest-stress: '{key}' is no stress. "
            f"Give one of {', '.join(_STRESSES)}.{suggestion(name, _STRESSES)}"
        )
    opened, executor = open_run(run), Executor(scheduler, workers)
    overrides = beside_plant(opened, overrides, plant)
    failures: dict[float, tuple[str, ...]] = {}

    def job_at(value: float, scratch: Scratch) -> Job:
        request = request_for_run(opened, {**(overrides or {}), _TABLE + name: value})
        return prepare(request, scratch.folder("stage"), plant, controller, progress).job

    def passes(value: float) -> bool:
        with (
            Scratch() as scratch,
            executor.dispatcher(job_at(value, scratch), scratch) as dispatcher,
        ):
            noted = partial(_noted, progress, f"{name} = {value:g}")
            findings = conduct(dispatcher, noted, try_alone=False)
        failures[value] = _failed_checks(findings, name, value)
        return findings.passed

    with Scratch() as scratch:  # a stress that does not apply is refused before any campaign
        least = 1 if name in ("line_outages", "delay", "lost_links", "failed_actuators") else 1e-9
        first, ceiling = _range(name, job_at(least, scratch))
    low, high = _search(passes, first, ceiling) if passes(0) else (None, 0)
    trials = tuple((value, not failed) for value, failed in failures.items())
    return StressLimit(_TABLE + name, low, high, () if high is None else failures[high], trials)


def _noted(
    progress: Progress,
    trial: str,
    stage: str,
    done: int = 0,
    total: int | None = None,
    note: str = "",
) -> None:
    progress(f"Trying {trial}", done, total, note)


def _failed_checks(findings: Findings, name: str, value: float) -> tuple[str, ...]:
    """A plant that fails under stress has reached its limit; one that fails without is broken."""
    if findings.plant_fault and not value:
        raise NeuralPIError(f"With no {name}: {findings.plant_fault}")
    return tuple(check.name for check in findings.checks if not check.passed)


def _range(name: str, job: Job) -> tuple[float, float]:
    """The first value to try and the largest that there is. They are `int` for a count."""
    study = job.study
    links = job.law.consensus.links.edges if job.law and job.law.consensus else 0
    # No more lines can trip than leave the grid in one piece.
    spare = lines.edges - job.nodes + 1 if (lines := lines_of(study)) else 1
    error = study.validation.max_final_error
    return {
        "parameter_spread": (0.2, 0.95),
        "line_outages": (1, max(1, spare)),
        "noise": (error, 1e6 * error),
        "delay": (1, min(job.samples, 10_000)),
        "message_loss": (0.5, 1.0),
        "lost_links": (1, links),
        "failed_actuators": (1, job.nodes),
    }[name]


def _search(
    passes: Callable[[float], bool], first: float, ceiling: float
) -> tuple[float, float | None]:
    """Double until a value fails, then halve the interval. Zero is known to pass."""
    is_count = isinstance(first, int)
    low: float = 0
    high = first
    while passes(high):
        if high >= ceiling:
            return high, None
        low, high = high, min(2 * high, ceiling)
    while high > (low + 1 if is_count else max(low * _CLOSE_ENOUGH, first * _SMALLEST_SHARE)):
        if is_count:
            middle: float = (low + high) // 2
        else:
            middle = float(f"{math.sqrt(low * high) if low else high / 4:.2g}")
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low, high
