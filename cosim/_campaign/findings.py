"""Running a whole campaign, and gathering what it found."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from cosim._campaign.checks import scenario_checks, stray_check
from cosim._campaign.dispatching import Dispatcher
from cosim._campaign.follow_up import FollowUp, follow_up, trace_baseline
from cosim._campaign.tally import COUNT, Tally
from cosim._loop.job import PLANT_FAULTS, Purpose, Status
from cosim._loop.meter import BANDS, band_layout
from cosim._verdict import Band, Findings
from neuralpi._progress import Progress

_log = logging.getLogger(__name__)


def conduct(dispatcher: Dispatcher, progress: Progress, *, with_baseline: bool = True) -> Findings:
    """The findings lack `files` and `replay`, which only the caller knows."""
    job = dispatcher.job
    numbers = job.scenario_numbers
    notes = [*job.plant.info.notes, *job.controller.info.notes]
    if len(numbers) > 1 and not job.varies:
        notes.append(
            f"Nothing is drawn at random, so the {len(numbers)} scenarios are one and the same, "
            "and the confidence bounds count them as one. Add a disturbance or a stress."
        )
        _log.warning(notes[-1])
    tally = _run(dispatcher, numbers, "main", "Validating", progress)
    more = follow_up(dispatcher, tally, progress)
    findings = summarise(tally, more)
    if with_baseline and job.plant.info.has_own_controls and not job.plant.info.runs_once:
        alone = _run(dispatcher, numbers, "baseline", "Running with no controller", progress)
        trace_baseline(dispatcher, alone)
        findings = replace(findings, baseline=summarise(alone))
    return replace(findings, notes=notes + findings.notes)


def summarise(tally: Tally, more: FollowUp | None = None) -> Findings:
    job, passed, more = tally.job, tally.passed(), more or FollowUp()
    strays = [stray.message for stray in tally.strays()] + more.strays
    checks = [*scenario_checks(tally), *more.checks]
    if not tally.has(Status.COMPLETED, Status.DIVERGED).any():  # then tuning is not the remedy
        checks = [
            check if check.name == "completed" else replace(check, advice="") for check in checks
        ]
    times = job.times(band_layout(job)[1])
    notes = list(more.notes)
    if (broke := tally.has(Status.CONTROLLER_FAILED)).any():
        first = tally.numbers[int(broke.argmax())]
        notes.append(f"The controller failed in scenario {first}. {tally.messages[first]}")
    if skipped := int(tally.has(Status.NOT_RUN).sum()):
        notes.append(f"Every scenario tried ended its worker, so {skipped} more were not run.")
    return Findings(
        checks + ([stray_check(strays)] if strays else []),
        _table(tally, passed),
        tally.trace,
        {name: Band(times, *band) for name, band in zip(BANDS, tally.bands, strict=True)},
        tally.node_deviation,
        pass_rate(passed if job.varies else passed.all(keepdims=True)),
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


def _run(
    dispatcher: Dispatcher, numbers: range, purpose: Purpose, stage: str, progress: Progress
) -> Tally:
    tally = Tally(dispatcher.job, numbers)
    dispatcher.fill(tally, purpose, lambda done: progress(stage, done, len(numbers)))
    return tally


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
            f"The plant does not behave the same from run to run. {strays[0]}" if strays else None
        )
    kinds = " and ".join(f"{kind} in {n}" for kind, n in Counter(tally.status[faulty]).items())
    first = tally.numbers[int(faulty.argmax())]
    message = " ".join(tally.messages.get(first, "").split())
    return f"The plant {kinds} of {len(faulty)} scenarios. Scenario {first}: {message}"
