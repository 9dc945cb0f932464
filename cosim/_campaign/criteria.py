"""Every threshold of a verdict: the study's requirements, and the checks that are built in."""

from collections.abc import Collection, Iterator

from cosim._campaign.criterion import Criterion
from cosim._campaign.requirements import required_criteria
from cosim._loop.job import Job

COUNT = "count."
"""Marks the columns of events that must not happen."""
LIMIT_TOLERANCE = 1e-6
"""A controller that clips in float32 passes its limit by a few parts in 1e8."""
_SYMPTOMS = {
    "swinging": "an action keeps swinging, and no disturbance or noise explains it",
    "growing_error": "an error is still growing at the end, and no disturbance explains it",
    "offset": "an output stays off the set point, and its action does not bring it back",
}


def criteria(job: Job, columns: Collection[str]) -> Iterator[Criterion]:
    """Those that apply to a campaign with these figures, in the order of the report."""
    config, signals = job.study.validation, job.plant.info.signals
    yield from required_criteria(job)
    yield from _final(job)
    if "limit_use" in columns:
        meaning = "The largest action, as a share of its limit."
        yield Criterion("limits", "limit_use", 1 + LIMIT_TOLERANCE, meaning)
    if "rate_use" in columns:
        meaning = "The largest move of an action in one sample, as a share of its rate limit."
        yield Criterion("rate_limit", "rate_use", 1 + LIMIT_TOLERANCE, meaning)
    yield Criterion(
        "nadir" if signals.output == "frequency" else "deviation",
        "deviation",
        config.max_deviation,
        f"The furthest that any {signals.output} ever is from the set point.",
        signals.output_unit,
        unbounded=True,
    )
    if "action_noise" in columns:
        yield Criterion(
            "action_noise",
            "action_noise",
            config.max_action_noise,
            "The root mean square over the nodes of how far each action is from its mean, "
            f"from {job.times(job.first_final_sample):g} s to the end.",
            signals.action_unit,
            unbounded=True,
        )
    if job.has_gaps:
        yield Criterion(
            "least_gap",
            "least_gap",
            config.min_gap or 0.0,
            "The least gap between two vehicles at any time. Zero is a collision.",
            signals.edge_unit,
            "at least",
            strict=not config.min_gap,
        )
    yield Criterion(
        "transient_cost",
        "transient_cost",
        config.max_transient_cost,
        f"The mean cost J of the first {min(job.study.cost.steps, job.samples)} samples.",
        over="mean",
        unbounded=True,
    )
    for column in sorted(name for name in columns if name.startswith(COUNT)):
        name = column.removeprefix(COUNT)
        meaning = f"What the plant counted as {name.replace('_', ' ')}, over all scenarios."
        yield Criterion(name, column, 0.0, meaning, over="sum")
    yield from (one for one in _second_runs(job) if one.column in columns)
    for name, symptom in _SYMPTOMS.items():
        if name in columns:
            limit, meaning = None if name in config.waive else 0.0, f"Scenarios in which {symptom}."
            yield Criterion(name, name, limit, meaning, "scenarios", over="scenarios")


def _final(job: Job) -> Iterator[Criterion]:
    config, signals = job.study.validation, job.plant.info.signals
    targets = [("final_error", "final_error", "the set point")]
    if job.seeks_agreement:
        targets = [("agreement", "final_error", "the mean")]
        targets += [("final_error", "setpoint_error", "the set point")] * job.seeks_setpoint
    for name, column, target in targets:
        meaning = (
            f"The furthest that any {signals.output} is from {target} "
            f"from {job.times(job.first_final_sample):g} s to the end."
        )
        limit = config.max_final_error
        yield Criterion(name, column, limit, meaning, signals.output_unit, unbounded=True)
    if not job.seeks_agreement:
        applies = job.study.controller.design == 2 or config.sets("max_cost_excess")
        applies &= "cost_excess" not in config.waive
        yield Criterion(
            "cost_excess",
            "steady_cost",
            config.max_cost_excess if applies else None,
            "The share by which the mean steady-state cost exceeds the least possible.",
            over="excess",
            unbounded=True,
        )


def _second_runs(job: Job) -> Iterator[Criterion]:
    config, signals = job.study.validation, job.plant.info.signals
    # A plant that is meant to differ from the model is held to nothing; one with no model fails.
    is_judged = job.nominal or not job.has_model or job.insists_on_model
    yield Criterion(
        "model_error",
        "model_error",
        config.max_model_error if is_judged else None,
        "How far the plant's outputs are from those of its native model, in closed loop."
        + " It has no limit, as this plant is not meant to be that model." * (not is_judged),
        signals.output_unit,
        sampled=True,
    )
    yield Criterion(
        "delay_chatter",
        "delay_chatter",
        config.max_delay_chatter,
        "How far an action still moves in a sample at the end, under the study's stresses and "
        "with every measurement at least one sample late.",
        signals.action_unit,
        sampled=True,
    )
