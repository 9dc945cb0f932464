"""From the scenarios' figures to the checks of the verdict."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from cosim._campaign.results import COUNT, LIMIT_TOLERANCE, Results
from cosim._loop.job import Job, Row, Status
from cosim._verdict import Check
from neuralpi.common.arrays import Array
from neuralpi.systems.cost import TransientCost

_NEGLIGIBLE_SHARE = 1e-2
_NEGLIGIBLE_ACTION = 1e-6


def scenario_checks(results: Results) -> Iterator[Check]:
    job = results.job
    config, signals = job.study.validation, job.plant.info.signals
    yield _completed(results)
    yield _settled(results)
    if not job.seeks_agreement:
        yield _cost_excess(results)
    if "limit_use" in results.columns:
        yield replace(
            _extreme("limits", results, results.columns["limit_use"], 1 + LIMIT_TOLERANCE),
            meaning="The largest action, as a share of its limit.",
            advice="Clip the actions inside the controller, to the study's limits.",
        )
    name = "nadir" if signals.output == "frequency" else "deviation"
    yield replace(
        _extreme(name, results, _unbounded_if_diverged(results, "deviation"), config.max_deviation),
        unit=signals.output_unit,
        meaning=f"The furthest that any {signals.output} ever is from the set point.",
        advice="Raise cost.peak and train again, or raise the proportional gain or the limits.",
    )
    if job.has_gaps:
        yield replace(
            _extreme("least_gap", results, results.column("least_gap"), config.min_gap, "at least"),
            unit=signals.edge_unit,
            meaning="The least gap between two vehicles at any time.",
            advice="Raise training.safe_gap or controller.edge_limit, and train again.",
        )
    yield _transient_cost(results)
    for column in sorted(name for name in results.columns if name.startswith(COUNT)):
        name, counts = column.removeprefix(COUNT), results.columns[column]
        yield replace(
            _extreme(name, results, counts, 0.0),
            value=float(np.nansum(counts)),
            meaning=f"What the plant counted as {name.replace('_', ' ')}, over all scenarios.",
            advice="Replay the worst scenario to see what led to it.",
        )


def model_error_check(job: Job, rows: list[Row]) -> Check:
    stress = job.study.validation.stress
    stressed = any(value for key, value in stress if key != "fault_time")
    limit = job.study.validation.max_model_error if job.nominal and not stressed else None
    return replace(
        _over_rows("model_error", rows, "model_error", limit),
        unit=job.plant.info.signals.output_unit,
        meaning="How far the plant's outputs are from those of the model that training uses, "
        f"in closed loop{_on_first(rows)}.",
        advice="Shorten controller.sample_time. An unstable loop also drives the two apart.",
    )


def delay_check(job: Job, rows: list[Row]) -> Check:
    return replace(
        _over_rows("delay_chatter", rows, "final_chatter", job.study.validation.max_delay_chatter),
        unit=job.plant.info.signals.action_unit,
        meaning="How far an action still moves in a sample at the end, with every measurement "
        f"one sample late{_on_first(rows)}.",
        advice="Lower the proportional gain, or raise training.delay and train again.",
    )


def plant_faults_check(messages: list[str]) -> Check:
    return Check(
        "plant_faults",
        False,
        float(len(messages)),
        0.0,
        meaning="Crashes, hangs and results that did not repeat when a scenario ran alone.",
        advice="If the FMU cannot share a process, set max_instances = 1 in the plant's table.",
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
        "Check the sign of the actions, and lower the gains."
        if diverged
        else "Read the column `message` of scenarios.csv, and plant.log.",
    )


def _settled(results: Results) -> Check:
    job = results.job
    signals, config = job.plant.info.signals, job.study.validation
    name, target = (
        ("agreement", "the mean") if job.seeks_agreement else ("final_error", "the set point")
    )
    return replace(
        _extreme(
            name, results, _unbounded_if_diverged(results, "final_error"), config.max_final_error
        ),
        unit=signals.output_unit,
        meaning=f"The furthest that any {signals.output} is from {target} "
        f"from {job.times(job.first_final_sample):g} s to the end.",
        advice="If the outputs are still closing in, lengthen validation.duration or train for "
        "longer. If they grow or oscillate, check the sign of the actions and lower the gains.",
    )


def _cost_excess(results: Results) -> Check:
    study = results.job.study
    cost = TransientCost.of(study, results.job.nodes)
    steady, optimal = (
        _unbounded_if_diverged(results, "steady_cost"),
        results.columns["optimal_cost"],
    )
    # Where nothing needs to be supplied, the optimum is zero and no share of it means anything.
    actions = np.fmax(_NEGLIGIBLE_SHARE * results.column("largest_action"), _NEGLIGIBLE_ACTION)
    with np.errstate(all="ignore"):
        floor = _mean(np.where(np.isnan(optimal), np.nan, cost.weight.min() * actions**cost.power))
        excess = (_mean(steady) - _mean(optimal)) / max(_mean(optimal), floor)
        worst = _worst(results, steady - optimal)
    limit = study.validation.max_cost_excess if study.controller.design == 2 else None
    return replace(
        _judge("cost_excess", excess, limit, worst),
        meaning="The share by which the mean steady-state cost exceeds the least that the "
        "limits allow.",
        advice="Lengthen validation.duration, add links, or raise controller.consensus_gain.",
    )


def _transient_cost(results: Results) -> Check:
    job, costs = results.job, _unbounded_if_diverged(results, "transient_cost")
    limit = job.study.validation.max_transient_cost
    return replace(
        _judge("transient_cost", _mean(costs), limit, _worst(results, costs)),
        meaning=f"The mean cost J of the first {min(job.study.cost.steps, job.samples)} samples.",
        advice="Train for more episodes.",
    )


def _unbounded_if_diverged(results: Results, column: str) -> Array:
    return np.where(results.has(Status.DIVERGED), np.inf, results.columns[column])


def _mean(values: Array) -> Any:
    known = values[~np.isnan(values)]
    return known.mean() if len(known) else np.float64(np.nan)


def _worst(results: Results, values: Array) -> int | None:
    return None if np.isnan(values).all() else results.numbers[int(np.nanargmax(values))]


def _extreme(
    name: str,
    results: Results,
    values: Array,
    limit: float | None,
    bound: Literal["at most", "at least"] = "at most",
) -> Check:
    worst = _worst(results, values if bound == "at most" else -values)
    value = math.nan if worst is None else values[results.numbers.index(worst)]
    return _judge(name, value, limit, worst, bound)


def _over_rows(name: str, rows: list[Row], column: str, limit: float | None) -> Check:
    """A scenario that gave no value counts as the worst."""
    values = {r["scenario"]: math.inf if math.isnan(r[column]) else r[column] for r in rows}
    worst = max(values, key=values.__getitem__, default=None)
    return _judge(name, values.get(worst, math.nan), limit, worst)


def _on_first(rows: list[Row]) -> str:
    return f", in the first {len(rows)} scenarios" if len(rows) > 1 else ""


def _judge(
    name: str,
    value: float,
    limit: float | None,
    worst: int | None,
    bound: Literal["at most", "at least"] = "at most",
) -> Check:
    """What could not be measured does not pass a threshold."""
    finite = math.isfinite(value)
    passed = limit is None or (
        finite and (value <= limit if bound == "at most" else value >= limit)
    )
    return Check(
        name, bool(passed), float(value) if finite else None, limit, bound, worst_scenario=worst
    )
