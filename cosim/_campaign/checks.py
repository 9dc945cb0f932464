"""From the scenarios' figures to the checks of the verdict."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim._campaign.criteria import Criterion
from cosim._campaign.results import Results
from cosim._loop.job import Status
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
        yield _check(results, criterion)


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


def _check(results: Results, criterion: Criterion) -> Check:
    """A scenario that the plant cut short has no figure, and fails `completed` alone."""
    values, meaning = results.column(criterion.column), criterion.meaning
    if criterion.unbounded:
        values = np.where(results.has(Status.DIVERGED), np.inf, values)
    known = values[~np.isnan(values)]
    badness = values if criterion.bound == "at most" else -values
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
        meaning += f" It is measured in the first {len(known):,} scenarios."
    return Check(
        criterion.name,
        bool(criterion.keeps(value)),
        float(value) if math.isfinite(value) else None,
        criterion.limit,
        criterion.bound,
        criterion.unit,
        meaning,
        None if np.isnan(badness).all() else results.numbers[int(np.nanargmax(badness))],
    )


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
