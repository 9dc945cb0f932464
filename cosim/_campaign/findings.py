"""Running a whole campaign, and gathering what it found."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from cosim._campaign.checks import delay_check, model_error_check, scenario_checks, stray_check
from cosim._campaign.dispatching import Dispatcher, batches
from cosim._campaign.tally import COUNT, Tally
from cosim._loop.job import PLANT_FAULTS, Death, Job, Row, Status, Task
from cosim._loop.meter import BANDS, band_layout
from cosim._verdict import Band, Check, Findings
from neuralpi._progress import Progress
from neuralpi._study.schema import native_plant

DEFAULT_SCENARIOS = 300
_DELAYED_SCENARIOS = 32
_TWIN_SCENARIOS = 4
_log = logging.getLogger(__name__)


def scenario_numbers(job: Job) -> range:
    if job.plant.info.runs_once:
        return range(1, 2)
    count = job.study.validation.scenarios or (DEFAULT_SCENARIOS if _varies(job) else 1)
    return range(1, count + 1)


def conduct(dispatcher: Dispatcher, progress: Progress, *, with_baseline: bool = True) -> Findings:
    """The findings lack `files` and `replay`, which only the caller knows."""
    job = dispatcher.job
    numbers = scenario_numbers(job)
    notes = [*job.plant.info.notes, *job.controller.info.notes]
    if len(numbers) > 1 and not _varies(job):
        notes.append(
            f"Nothing is drawn at random, so the {len(numbers)} scenarios are one and the same, "
            "and the confidence bounds count them as one. Add a disturbance or a stress."
        )
        _log.warning(notes[-1])
    tally = _run(dispatcher, numbers, "main", "Validating", progress)
    checks, strays = _follow_up(dispatcher, tally, progress)
    if job.study.validation.max_delay_chatter and "delay_chatter" not in [c.name for c in checks]:
        notes.append("delay_chatter was not checked: the plant could not be run again.")
    findings = summarise(tally, checks, strays)
    if with_baseline and job.plant.info.has_own_controls and not job.plant.info.runs_once:
        alone = _run(dispatcher, numbers, "baseline", "Running with no controller", progress)
        _run_rows(dispatcher, alone, _trace_task(alone, "baseline"))
        findings = replace(findings, baseline=summarise(alone))
    return replace(findings, notes=notes + findings.notes)


def summarise(
    tally: Tally, more_checks: list[Check] | None = None, more_strays: list[str] | None = None
) -> Findings:
    job, passed = tally.job, tally.passed()
    strays = [stray.message for stray in tally.strays()] + (more_strays or [])
    checks = [*scenario_checks(tally), *(more_checks or [])]
    if not tally.has(Status.COMPLETED, Status.DIVERGED).any():  # then tuning is not the remedy
        checks = [
            check if check.name == "completed" else replace(check, advice="") for check in checks
        ]
    times = job.times(band_layout(job)[1])
    notes = []
    if skipped := int(tally.has(Status.NOT_RUN).sum()):
        notes.append(f"Every scenario tried ended its worker, so {skipped} more were not run.")
    return Findings(
        checks + ([stray_check(strays)] if strays else []),
        _table(tally, passed),
        tally.trace,
        {name: Band(times, *band) for name, band in zip(BANDS, tally.bands, strict=True)},
        tally.node_deviation,
        pass_rate(passed if _varies(job) else passed.all(keepdims=True)),
        job.plant.info.signals,
        files={},
        replay="",
        notes=notes,
        plant_fault=_plant_fault(tally, strays),
    )


def pass_rate(passed: Any) -> tuple[float, float, float]:
    """The share that passed, with Clopper and Pearson's exact two-sided 95% bounds."""
    good, bad = int(np.sum(passed)), int(np.sum(~passed))
    low = betaincinv(good, bad + 1, 0.025) if good else 0.0
    high = betaincinv(good + 1, bad, 0.975) if bad else 1.0
    return good / (good + bad), float(low), float(high)


def _varies(job: Job) -> bool:
    stress = job.study.validation.stress
    return bool(
        job.plant.info.varies
        or stress.noise
        or 0 < stress.message_loss < 1
        or stress.lost_links
        or 0 < stress.failed_actuators < job.nodes
    )


def _run(
    dispatcher: Dispatcher, numbers: range, purpose: str, stage: str, progress: Progress
) -> Tally:
    tally = Tally(dispatcher.job, numbers)
    dispatcher.fill(tally, purpose, partial(_tell, progress, stage, len(numbers)))
    return tally


def _tell(progress: Progress, stage: str, total: int, done: int) -> None:
    progress(stage, done, total)


def _follow_up(
    dispatcher: Dispatcher, tally: Tally, progress: Progress
) -> tuple[list[Check], list[str]]:
    """Trace the worst scenario, and make the checks that take runs of their own."""
    job, keys = tally.job, tally.job.study.validation
    # Once the plant has failed the verdict is settled, and more runs might only hang again.
    can_run = not (job.plant.info.runs_once or tally.deaths or tally.has_plant_fault())
    wants_twin = can_run and native_plant(job.study) is not None and keys.plant is None
    wants_delay = can_run and keys.max_delay_chatter is not None
    tasks = []
    if wants_twin:
        tasks += _tasks(job, "twin", tally.numbers[:_TWIN_SCENARIOS])
    if wants_delay:
        tasks += _tasks(job, "delayed", tally.numbers[: _DELAYED_SCENARIOS if _varies(job) else 1])
    if tasks := tasks + _trace_task(tally, "main"):
        progress("Cross-checking")
    rows, strays = _run_rows(dispatcher, tally, tasks)
    checks = [model_error_check(job, rows.get("twin", []))] * wants_twin
    return checks + [delay_check(job, rows.get("delayed", []))] * wants_delay, strays


def _tasks(job: Job, purpose: Any, numbers: range) -> list[Task]:
    widest = len(batches(job, scenario_numbers(job))[0])
    return [Task(purpose, tuple(numbers[i : i + widest])) for i in range(0, len(numbers), widest)]


def _trace_task(tally: Tally, purpose: Any) -> list[Task]:
    worst = tally.worst()
    if worst is None or (tally.trace and tally.trace.number == worst):
        return []
    tally.trace = None
    return [] if tally.job.plant.info.runs_once else [Task(purpose, (worst,))]


def _run_rows(
    dispatcher: Dispatcher, tally: Tally, tasks: list[Task]
) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows by purpose, and the deaths. A trace among the results goes into the tally."""
    rows: dict[str, list[Row]] = {}
    strays = []
    for task, result in dispatcher.each(tasks):
        if isinstance(result, Death):
            strays.append(result.message)
        else:
            rows.setdefault(task.purpose, []).extend(result.rows)
            tally.trace = result.trace or tally.trace
    return rows, sorted(strays)


def _table(tally: Tally, passed: Any) -> pd.DataFrame:
    first = {"scenario": tally.numbers, "passed": passed, "status": list(map(str, tally.status))}
    figures = {name.removeprefix(COUNT): values for name, values in tally.columns.items()}
    end = {"end_time": figures.pop("end_time")}
    messages = [tally.messages.get(number, "") for number in tally.numbers]
    return pd.DataFrame(first | figures | end | {"message": messages})


def _plant_fault(tally: Tally, strays: list[str]) -> str | None:
    faulty = tally.has(*PLANT_FAULTS)
    if not faulty.any():
        return (
            f"The plant failed, but in no scenario that ran alone. {strays[0]}" if strays else None
        )
    kinds = " and ".join(f"{kind} in {n}" for kind, n in Counter(tally.status[faulty]).items())
    first = tally.numbers[int(faulty.argmax())]
    message = " ".join(tally.messages.get(first, "").split())
    return f"The plant {kinds} of {len(faulty)} scenarios. Scenario {first}: {message}"
