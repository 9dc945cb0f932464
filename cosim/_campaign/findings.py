"""Running a whole campaign, and gathering what it found."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosim._campaign.advice import advised
from cosim._campaign.cases import case_summaries
from cosim._campaign.checks import plant_faults_check, scenario_checks
from cosim._campaign.criteria import COUNT
from cosim._campaign.criterion import pass_rate
from cosim._campaign.dispatching import Dispatcher
from cosim._campaign.follow_up import FollowUp, follow_up, without_control
from cosim._campaign.requirements import required_traces
from cosim._campaign.results import Results
from cosim._campaign.tested import applied_stimuli
from cosim._loop.job import PLANT_FAULTS, Purpose, Status
from cosim._loop.meter import BANDS, band_samples
from cosim._loop.required import ENTRY, FIGURE
from cosim._loop.symptoms import RESOLUTION
from cosim._masters import has_fmu
from cosim._occurrences import LARGEST, TIMES
from cosim._verdict import Band, Check, Findings, RequiredTrace
from neuralpi.common.arrays import Array
from neuralpi.common.progress import Progress
from neuralpi.scenarios.wording import scenario_columns, series_notes

_log = logging.getLogger(__name__)


def conduct(dispatcher: Dispatcher, progress: Progress, *, try_alone: bool = True) -> Findings:
    """The findings lack `files` and `replay`, which only the caller knows."""
    job = dispatcher.job
    numbers = job.scenario_numbers
    notes = [*job.plant.info.notes, *job.controller.info.notes]
    notes += series_notes(job.plan, job.study.validation.duration)
    if len(numbers) > job.distinct_scenarios:
        same = "repeat the cases" if job.plan.cases > 1 else "are one and the same"
        notes.append(
            f"Nothing is drawn at random, so the {len(numbers)} scenarios {same}, and the "
            f"confidence bounds count them as {job.distinct_scenarios}. Add a draw or a stress."
        )
        _log.warning(notes[-1])
    results = run_all(dispatcher, "main", "Validating", progress)
    more = follow_up(dispatcher, results, progress)
    findings = summarise(results, more)
    if results.has(Status.COMPLETED).any():
        idle = (one.name for one in findings.applied if not one.scenarios)
        notes += [f"The study asks for {name}, and it occurred in no scenario." for name in idle]
        if not any(one.scenarios for one in findings.applied) and _rests(results):
            notes.append(
                "Nothing moved the loop: it starts at the set point and stays there, so any "
                "controller would pass. Add a load, an event or another start."
            )
    if (asked := job.study.validation.scenarios or 1) > len(numbers):
        notes.append(f"The plant can be run only once, so 1 of the {asked} scenarios was run.")
    if try_alone and (alone_in_words := without_control(dispatcher, results)):
        notes.append(alone_in_words)
    if (
        job.has_model
        and not (job.nominal or job.insists_on_model)
        and job.study.validation.sets("max_model_error")
    ):
        notes.append("max_model_error is a limit only for our own plants, left unaltered.")
    if job.has_model and job.controller.info.variables:
        notes.append("model_error is not measured: the model lacks what the controller observes.")
    return replace(findings, notes=notes + findings.notes)


def _rests(results: Results) -> bool:
    rounding = RESOLUTION * np.abs(results.job.study.controller.setpoint).min()
    return bool((results.column("deviation") <= rounding).all())


def summarise(results: Results, more: FollowUp | None = None) -> Findings:
    job, passed, more = results.job, results.passed(), more or FollowUp()
    unexplained = [failure.message for failure in results.unexplained()] + more.unexplained
    checks = [
        *scenario_checks(results),
        *([plant_faults_check(unexplained)] if unexplained else []),
    ]
    times = job.times(band_samples(job))
    notes = list(more.notes)
    if (broke := results.has(Status.CONTROLLER_FAILED)).any():
        first = results.numbers[int(broke.argmax())]
        notes.append(f"The controller failed in scenario {first}. {results.messages[first]}")
    if skipped := int(results.has(Status.NOT_RUN).sum()):
        notes.append(f"Every scenario tried ended its worker, so {skipped} more were not run.")
    checks = _named_apart(advised(results, checks, plant_is_at_fault=bool(unexplained)))
    return Findings(
        checks,
        _table(results, passed),
        results.trace,
        {name: Band(times, *band) for name, band in zip(BANDS, results.bands, strict=True)},
        results.node_deviation,
        pass_rate(job.without_repeats(passed)),
        job.plant.info.signals,
        files={},
        replay="",
        notes=notes,
        plant_fault=_plant_fault(results, unexplained),
        plant_model=job.plant.info.model,
        applied=applied_stimuli(results),
        master=job.study.validation.master if has_fmu(job) else None,
        fmpy_replay=more.fmpy_replay,
        required=_required(results),
        variables=job.plant.info.variables,
        cases=case_summaries(results),
        figures=dict(zip((one.name for one in checks[1:]), _figures(results), strict=False)),
        is_random=job.varies,
    )


def _figures(results: Results) -> Iterator[Array]:
    """For each criterion. Excess cost is a share of the mean optimum, as in its check."""
    completed = results.has(Status.COMPLETED)
    for criterion in results.criteria():
        values = np.where(completed, results.column(criterion.column), np.nan)
        if criterion.over == "excess":
            optimal = results.column("optimal_cost")
            known = optimal[completed & np.isfinite(optimal)]
            values = (values - optimal) / (known.mean() if known.sum() > 0 else np.nan)
        yield values[: results.job.distinct_scenarios]


def _named_apart(checks: list[Check]) -> list[Check]:
    """A requirement keeps its name, also if a check that is built in has the same."""
    taken = {one.name for one in checks if one.required}
    return [
        replace(one, name=f"{one.name} (built in)")
        if one.name in taken and not one.required
        else one
        for one in checks
    ]


def _required(results: Results) -> list[RequiredTrace]:
    """Each requirement in the traced scenario that comes closest to its limit."""
    traces = [*([results.trace] if results.trace else []), *results.other_traces]
    found = [one for trace in traces for one in required_traces(results.job, trace)]
    closest = []
    for criterion in (one for one in results.criteria() if one.is_required):
        if own := [one for one in found if one.config.name == criterion.name]:
            closest.append(own[np.argmin(criterion.margin(np.array([one.value for one in own])))])
    return closest


def run_all(dispatcher: Dispatcher, purpose: Purpose, stage: str, progress: Progress) -> Results:
    numbers = dispatcher.job.scenario_numbers
    results = Results(dispatcher.job, numbers)
    dispatcher.fill(results, purpose, lambda done: progress(stage, done, len(numbers)))
    return results


def _table(results: Results, passed: Any) -> pd.DataFrame:
    first = {
        "scenario": results.numbers,
        "passed": passed,
        "status": list(map(str, results.status)),
    }
    figures = {
        name.removeprefix(COUNT): values
        for name, values in results.columns.items()
        if not name.startswith((TIMES, LARGEST, FIGURE, ENTRY))
    }
    end = {"end_time": figures.pop("end_time")}
    messages = [results.messages.get(number, "") for number in results.numbers]
    job, happened = results.job, scenario_columns(results.job.plan, results.numbers)
    if cases := job.study.cases:
        happened = {"case": [cases[i].name for i in job.plan.cases_of(results.numbers)]} | happened
    columns = first | figures | end | {"message": messages} | happened
    for name in (one.name for one in job.study.requirements):
        columns[f"{name} (requirement)" if name in columns else name] = results.column(
            FIGURE + name
        )
    return pd.DataFrame(columns)


def _plant_fault(results: Results, unexplained: list[str]) -> str | None:
    faulty = results.has(*PLANT_FAULTS)
    if not faulty.any():
        return (
            f"The plant does not behave the same from run to run. {unexplained[0]}"
            if unexplained
            else None
        )
    kinds = " and ".join(f"{kind} in {n}" for kind, n in Counter(results.status[faulty]).items())
    first = results.numbers[int(faulty.argmax())]
    message = " ".join(results.messages.get(first, "").split())
    return f"The plant {kinds} of {len(faulty)} scenarios. Scenario {first}: {message}"
