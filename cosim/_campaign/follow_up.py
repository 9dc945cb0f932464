"""What follows a campaign: the worst scenario's trace, and checks with runs of their own."""

import math
from dataclasses import dataclass, field

from cosim._campaign.checks import delay_check, model_error_check
from cosim._campaign.dispatching import Dispatcher, batches
from cosim._campaign.results import Results
from cosim._loop.job import Job, Purpose, Row, Task, WorkerFailure
from cosim._verdict import Check
from neuralpi.common.progress import Progress, silent
from neuralpi.study.schema import native_plant

_DELAYED_SCENARIOS = 1000
"""Many, since a nonlinear loop may oscillate about one equilibrium in hundreds."""
_TWIN_SCENARIOS = 4
_SAME_RESULT = 1e-4
_STAGE = "Cross-checking"


@dataclass
class FollowUp:
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unexplained: list[str] = field(default_factory=list)
    """What the plant did wrong in these runs."""


def follow_up(dispatcher: Dispatcher, results: Results, progress: Progress) -> FollowUp:
    job, config = results.job, results.job.study.validation
    # Once the plant has failed the verdict is settled, and more runs might only hang again.
    can_run = not (job.plant.info.runs_once or results.worker_failures or results.has_plant_fault())
    wants_twin = can_run and native_plant(job.study) is not None and config.plant is None
    wants_delay = can_run and config.max_delay_chatter is not None
    tasks = _tasks(job, "twin", _TWIN_SCENARIOS * wants_twin)
    tasks += _tasks(job, "delayed", _DELAYED_SCENARIOS * wants_delay)
    rows, unexplained = _perform(
        dispatcher, results, tasks + _trace_task(results, "main"), progress
    )
    found = FollowUp(unexplained=unexplained)
    if wants_twin:
        found.checks.append(model_error_check(job, rows.get("twin", [])))
    if wants_delay:
        found.checks.append(delay_check(job, rows.get("delayed", [])))
    elif config.max_delay_chatter is not None:
        found.notes.append("delay_chatter was not checked: the plant could not be run again.")
    for row in rows.get("main", []):
        if _differs(results, row):
            # It voids a pass. In a loop that fails anyway, rounding may have grown as large.
            (found.unexplained if results.passed().all() else found.notes).append(
                f"Scenario {row['scenario']} came out differently when it ran alone. If the FMU's "
                "instances share state, or it is random, set max_instances = 1 in its table."
            )
    return found


def trace_baseline(dispatcher: Dispatcher, results: Results) -> None:
    _perform(dispatcher, results, _trace_task(results, "baseline"))


def _tasks(job: Job, purpose: Purpose, count: int) -> list[Task]:
    numbers = job.scenario_numbers[: count if job.varies else min(count, 1)]
    widest = len(batches(job, job.scenario_numbers)[0])
    return [Task(purpose, tuple(numbers[i : i + widest])) for i in range(0, len(numbers), widest)]


def _trace_task(results: Results, purpose: Purpose) -> list[Task]:
    worst = results.worst()
    if worst is None or (results.trace and results.trace.number == worst):
        return []
    results.trace = None
    return [] if results.job.plant.info.runs_once else [Task(purpose, (worst,))]


def _perform(
    dispatcher: Dispatcher, results: Results, tasks: list[Task], progress: Progress = silent
) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows by purpose, and the workers' failures. A trace goes into `results`."""
    rows: dict[str, list[Row]] = {}
    unexplained = []
    if tasks:
        progress(_STAGE, 0, len(tasks))
    for task, result in dispatcher.each(tasks, lambda done: progress(_STAGE, done, len(tasks))):
        if isinstance(result, WorkerFailure):
            unexplained.append(result.message)
        else:
            rows.setdefault(task.purpose, []).extend(result.rows)
            results.trace = result.trace or results.trace
    return rows, sorted(unexplained)


def _differs(results: Results, alone: Row) -> bool:
    """FMUs that keep their state in globals, and do not say so, are found out here."""
    index = results.numbers.index(alone["scenario"])
    if alone["status"] != results.status[index]:
        return True
    costs = alone["transient_cost"], results.columns["transient_cost"][index]
    return math.isfinite(sum(costs)) and not math.isclose(
        *costs, rel_tol=_SAME_RESULT, abs_tol=1e-9
    )
