"""What follows a campaign: checks with runs of their own, the worst scenario, and the blame."""

import math
from dataclasses import dataclass, field

import numpy as np

from cosim._campaign.advice import one_instance_remedy
from cosim._campaign.checks import check_of, figures_of
from cosim._campaign.dispatching import Dispatcher, batches
from cosim._campaign.fmpy_replay import confirm, replay_task
from cosim._campaign.results import Results
from cosim._loop.job import PLANT_FAULTS, Job, Outcome, Purpose, Row, Status, Task, WorkerFailure
from cosim._verdict import FmpyReplay
from neuralpi.common.progress import Progress, silent

_DELAYED_SCENARIOS = 1000
"""Many, since a nonlinear loop may oscillate about one equilibrium in hundreds."""
_TWIN_SCENARIOS, _MOST_TRACES = 4, 3
_ROUNDING, _SAME_RESULT = 1e-9, 1e-4
_STAGE = "Cross-checking"


@dataclass
class FollowUp:
    notes: list[str] = field(default_factory=list)
    unexplained: list[str] = field(default_factory=list)
    """What the plant did wrong in these runs."""
    fmpy_replay: FmpyReplay | None = None


def follow_up(dispatcher: Dispatcher, results: Results, progress: Progress) -> FollowUp:
    found = FollowUp(unexplained=second_runs(dispatcher, results, progress))
    replay = replay_task(results)
    done = dispatcher.each(_trace_task(results, "main") + replay)  # side by side
    rows, unexplained = _gather(results, [pair for pair in done if pair[0] not in replay])
    found.unexplained += unexplained
    for row in rows.get("main", []):
        found.unexplained += _interference(dispatcher, results, row)
    if replay and results.trace and not found.unexplained:
        found.fmpy_replay, found.notes, found.unexplained = confirm(
            results.trace, dict(done)[replay[0]], lambda: dispatcher.each(replay)[0][1]
        )
    if not (found.unexplained or results.has_plant_fault() or results.job.plant.info.runs_once):
        _trace_requirements(dispatcher, results)
    return found


def second_runs(dispatcher: Dispatcher, results: Results, progress: Progress = silent) -> list[str]:
    """Add `model_error` and `delay_chatter` to the results. Returns the workers' failures."""
    job, config = results.job, results.job.study.validation
    # Once the plant has failed the verdict is settled, and more runs might only hang again.
    can_run = not (job.plant.info.runs_once or results.worker_failures or results.has_plant_fault())
    has_model = job.has_model and not job.controller.info.variables
    has_twin = has_model and (config.plant is None or job.insists_on_model)
    wants_delay = config.max_delay_chatter is not None
    tasks = _tasks(results, "twin", max(_TWIN_SCENARIOS, job.plan.cases) * has_twin)
    is_late = job.channels.delay[0] > 0
    tasks += _tasks(results, "delayed", _DELAYED_SCENARIOS * wants_delay * (not is_late))
    rows, unexplained = _perform(dispatcher, results, tasks * can_run, progress)
    if rows.get("twin") or (not has_model and config.sets("max_model_error")):
        results.add_column("model_error", _measured(rows.get("twin", []), "model_error"))
    if wants_delay and is_late:  # the campaign itself ran late
        chatter = results.column("final_chatter")
        results.columns["delay_chatter"] = np.where(results.has(Status.DIVERGED), np.inf, chatter)
    elif wants_delay and any(task.purpose == "delayed" for task in tasks):
        results.add_column("delay_chatter", _measured(rows.get("delayed", []), "final_chatter"))
    return unexplained


def without_control(dispatcher: Dispatcher, results: Results) -> str | None:
    """What the plant does alone in the worst scenario that failed, in a sentence."""
    job, failed = results.job, ~results.passed() & ~results.has(Status.NOT_RUN, Status.HUNG)
    is_alone_anyway = job.study.controller.kind == "none" and not np.any(
        results.column("largest_action")
    )
    if not failed.any() or job.plant.info.runs_once or (is_alone_anyway and job.seeks_setpoint):
        return None
    numbers = np.array(results.numbers)[failed].tolist()
    number = results.worst(numbers) or numbers[0]
    ((_, result),) = dispatcher.each([Task("alone", (number,))])
    opening = f"With no control, scenario {number}"
    if isinstance(result, WorkerFailure):
        return f"{opening} does not run to its end either. {result.message}"
    (alone,), index = result.rows, results.numbers.index(number)
    if alone["status"] != Status.COMPLETED:
        how = "fails" if alone["status"] in PLANT_FAULTS else "diverges"
        return f"{opening} {how} by itself. {alone['message']}"
    column = "setpoint_error" if "setpoint_error" in alone else "final_error"
    unit = job.plant.info.signals.output_unit

    def amount(value: float) -> str:
        return f"{value:.3g} {unit}".strip()

    text = (
        f"{opening} runs to its end, with a deviation of {amount(alone['deviation'])} and a final "
        f"error of {amount(alone[column])}."
    )
    if results.status[index] != Status.COMPLETED:
        return text
    deviation, final = (amount(results.columns[name][index]) for name in ("deviation", column))
    return f"{text} Under control these are {deviation} and {final}."


def trace_baseline(dispatcher: Dispatcher, results: Results) -> None:
    _perform(dispatcher, results, _trace_task(results, "baseline"))


def _trace_requirements(dispatcher: Dispatcher, results: Results) -> None:
    """Trace a few more scenarios, for requirements that fail elsewhere or hold in other cases."""
    traced = [results.trace.number] if results.trace else []
    checks = {one: check_of(results, one) for one in results.criteria() if one.is_required}
    for criterion, check in sorted(checks.items(), key=lambda pair: pair[1].passed):
        values = figures_of(results, criterion)[[results.numbers.index(n) for n in traced]]
        shown = ~np.isnan(values) & (check.passed | ~criterion.keeps(values))
        if check.worst_scenario and not shown.any() and len(traced) < _MOST_TRACES:
            traced.append(check.worst_scenario)
    tasks = [Task("main", (number,)) for number in traced[bool(results.trace) :]]
    found = (result for _, result in dispatcher.each(tasks) if isinstance(result, Outcome))
    results.other_traces = [one.trace for one in found if one.trace]


def _measured(rows: list[Row], column: str) -> dict[int, float]:
    """A scenario that was run and gave no value counts as the worst."""
    return {row["scenario"]: math.inf if math.isnan(row[column]) else row[column] for row in rows}


def _tasks(results: Results, purpose: Purpose, count: int) -> list[Task]:
    job = results.job
    numbers = [n for n in results.numbers[:count] if n <= job.distinct_scenarios]
    widest = _widest(job)
    return [Task(purpose, tuple(numbers[i : i + widest])) for i in range(0, len(numbers), widest)]


def _widest(job: Job) -> int:
    return len(batches(job, job.scenario_numbers)[0])


def _trace_task(results: Results, purpose: Purpose) -> list[Task]:
    worst = results.worst()
    if worst is None or (results.trace and results.trace.number == worst):
        return []
    results.trace = None
    return [] if results.job.plant.info.runs_once else [Task(purpose, (worst,))]


def _perform(
    dispatcher: Dispatcher, results: Results, tasks: list[Task], progress: Progress = silent
) -> tuple[dict[str, list[Row]], list[str]]:
    if tasks:
        progress(_STAGE, 0, len(tasks))
    return _gather(results, dispatcher.each(tasks, lambda done: progress(_STAGE, done, len(tasks))))


def _gather(
    results: Results, done: list[tuple[Task, Outcome | WorkerFailure]]
) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows by purpose, and the workers' failures. A trace goes into `results`."""
    rows: dict[str, list[Row]] = {}
    unexplained = []
    for task, result in done:
        if isinstance(result, WorkerFailure):
            unexplained.append(result.message)
        else:
            rows.setdefault(task.purpose, []).extend(result.rows)
            results.trace = result.trace or results.trace
    return rows, sorted(unexplained)


def _interference(dispatcher: Dispatcher, results: Results, alone: Row) -> list[str]:
    """Instances that share state and do not say so give another result alone than in a batch.

    In an unstable loop rounding does that too. The plant is then given the very same actions in
    both places, which leaves nothing but itself to differ.
    """
    number, job = alone["scenario"], results.job
    if not _differs(results, alone, _ROUNDING):
        return []
    if not (results.passed().all() and _differs(results, alone, _SAME_RESULT)):
        batch = next(one for one in batches(job, results.numbers) if number in one)
        task = Task("isolation", (number, *(other for other in batch if other != number)))
        rows, unexplained = _perform(dispatcher, results, [task])
        if unexplained or not rows["isolation"][0]["interference"] > _SAME_RESULT:
            return unexplained
    return [
        f"Scenario {number} came out differently when it ran alone: the plant's instances disturb "
        f"each other, or it is random. {one_instance_remedy(job)}"
    ]


def _differs(results: Results, alone: Row, tolerance: float) -> bool:
    index = results.numbers.index(alone["scenario"])
    pairs = (
        (alone[name], results.columns[name][index])
        for name in ("transient_cost", "deviation", "largest_action")
    )
    return alone["status"] != results.status[index] or any(
        math.isfinite(sum(pair)) and not math.isclose(*pair, rel_tol=tolerance) for pair in pairs
    )
