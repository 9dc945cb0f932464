"""From the scenarios' figures to the checks of the verdict."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cosim._campaign.criterion import Criterion, pass_rate
from cosim._campaign.results import Results
from cosim._loop.job import Status
from cosim._loop.required import ENTRY
from cosim._verdict import Check
from neuralpi.common.arrays import Array
from neuralpi.systems.cost import TransientCost

_NEGLIGIBLE_SHARE = 1e-2
_ROUNDING = 1e-11
"""Of the set point. A scenario that never leaves it by more has seen nothing happen."""


def scenario_checks(results: Results) -> Iterator[Check]:
    """They lack their advice, which depends on all of them."""
    yield _completed(results)
    for criterion in results.criteria():
        yield check_of(results, criterion)


def plant_faults_check(messages: list[str]) -> Check:
    return Check(
        "plant_faults",
        False,
        float(len(messages)),
        0.0,
        meaning="Crashes, hangs and results that did not repeat when a scenario ran alone.",
    )


def _completed(results: Results) -> Check:
    completed = results.has(Status.COMPLETED)
    diverged = int(results.has(Status.DIVERGED).sum())
    return Check(
        "completed",
        bool(completed.all()),
        float(completed.sum()),
        float(len(completed)),
        "at least",
        "scenarios",
        "Scenarios that ran to their end." + f" The loop diverged in {diverged}." * bool(diverged),
        None if completed.all() else results.numbers[int(completed.argmin())],
    )


def figures_of(results: Results, criterion: Criterion) -> Array:
    """A scenario that the plant cut short has NaN, and fails `completed` alone."""
    values, diverged = results.column(criterion.column), results.has(Status.DIVERGED)
    if criterion.is_required:
        diverged &= criterion.cases[results.job.plan.cases_of(results.numbers)]
    worst = np.inf if criterion.bound == "at most" else -np.inf
    return np.where(diverged, worst, values) if criterion.unbounded else values


def check_of(results: Results, criterion: Criterion) -> Check:
    values, meaning = figures_of(results, criterion), criterion.meaning
    known, badness = values[~np.isnan(values)], -criterion.margin(values)
    with np.errstate(all="ignore"):
        match criterion.over if len(known) else None:
            case "worst":
                value = values[np.nanargmax(badness)]
            case "sum":
                value = known.sum()
            case "scenarios":
                value = np.count_nonzero(known)
                badness = badness if value else np.full_like(badness, np.nan)
            case "mean":
                value = known.mean()
            case "excess":
                value, badness = _cost_excess(results, values)
            case _:
                value = math.nan
    if criterion.sampled and 0 < len(known) < len(values):
        meaning += f" It is measured in {len(known):,} of the scenarios."
    check = Check(
        criterion.name,
        bool(criterion.keeps(value)),
        float(value) if math.isfinite(value) else None,
        criterion.limit,
        criterion.bound,
        criterion.unit,
        meaning,
        required=criterion.is_required,
    )
    if np.isnan(badness).all():
        return check
    worst, job = int(np.nanargmax(badness)), results.job
    number = results.numbers[worst]
    case = job.study.cases[job.plan.cases_of([number])[0]].name if job.study.cases else None
    check = replace(check, worst_scenario=number, worst_case=case)
    return _as_required(results, criterion, check, values) if check.required else check


def _as_required(results: Results, criterion: Criterion, check: Check, values: Array) -> Check:
    if check.value is not None or results.has(Status.COMPLETED).all():
        entry = results.column(ENTRY + check.name)[np.nanargmin(criterion.margin(values))]
        check = replace(check, worst_entry=criterion.entries[int(entry)])
    if criterion.floor is not None and criterion.limit is not None:
        check = replace(check, range=(criterion.floor, criterion.limit))
        if check.value is not None and check.value < (criterion.floor + criterion.limit) / 2:
            check = replace(check, limit=criterion.floor, bound="at least")
    if criterion.share and len(results.numbers) > 1:  # a replay shows what its one scenario does
        distinct = values[: results.job.distinct_scenarios]
        if len(distinct := distinct[~np.isnan(distinct)]):
            met, low, _ = pass_rate(criterion.keeps(distinct))
            check = replace(check, passed=low >= criterion.share, share=(criterion.share, met, low))
    return check


def _cost_excess(results: Results, steady: Array) -> tuple[float, Array]:
    """The share over all scenarios, and by how much each exceeds its own optimum."""
    cost = TransientCost.of(results.job.study.cost, results.job.nodes)
    optimal = results.columns["optimal_cost"]
    if (
        results.columns["deviation"]
        <= _ROUNDING * np.abs(results.job.study.controller.setpoint).max()
    ).all():
        return 0.0, steady - optimal
    # Where nothing needs to be supplied, the optimum is zero and no share of it means anything.
    actions = _NEGLIGIBLE_SHARE * results.column("largest_action")
    floor = _mean(np.where(np.isnan(optimal), np.nan, cost.weight.min() * actions**cost.power))
    excess = _mean(steady) - _mean(optimal)
    return excess and excess / max(_mean(optimal), floor), steady - optimal


def _mean(values: Array) -> Any:
    known = values[~np.isnan(values)]
    return known.mean() if len(known) else np.float64(np.nan)
