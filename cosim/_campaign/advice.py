"""What to try about a failed check. A cause that explains several checks speaks for them all."""

from dataclasses import replace

import numpy as np

from cosim._campaign.results import Results
from cosim._loop.job import Job, Status
from cosim._verdict import Check
from neuralpi.study.schema import Study, fmu_plant, validated_form

_EFFECTS = ("final_error", "agreement", "cost_excess", "nadir", "deviation", "transient_cost")
_AT_LIMIT = 0.999


def advised(results: Results, checks: list[Check], *, plant_is_at_fault: bool) -> list[Check]:
    """Tuning is no remedy for what the plant did wrong."""
    advice = _by_check(results)
    if plant_is_at_fault or not results.has(Status.COMPLETED, Status.DIVERGED).any():
        advice = {name: advice[name] for name in ("completed", "plant_faults")}
    elif cause := _cause(results):
        advice |= dict.fromkeys(_EFFECTS, f"This follows from `{cause}`: mend that first.")
        if cause != "offset" and results.job.has_model:
            advice["model_error"] = advice["least_gap"] = advice["final_error"]
    blamed = len(advice) == 2

    def advice_for(check: Check) -> str:
        if check.required:
            return "" if blamed else _for_requirement(results, check)
        other = "" if blamed else "Replay the worst scenario to see what led to it."
        return advice.get(check.name, other)

    return [replace(one, advice=advice_for(one)) for one in checks]


def _for_requirement(results: Results, check: Check) -> str:
    study = results.job.study
    if cause := _cause(results):
        return f"Mend `{cause}` first."
    config = next(one for one in study.requirements if one.name == check.name)
    if check.worst_scenario is None:
        return "No scenario has a step to measure. Add a set-point event, or change the window."
    if check.value is None:
        if config.metric == "rise_time":
            return "The window must hold the step, and the rise to 90% of it. Widen the window."
        return "The window ends before the signal settles. Lengthen it, or speed the loop up."
    if study.controller.needs_training:
        return _retraining(study)
    if config.metric in ("rise_time", "settling_time", "time_outside"):
        return "Raise the gains if the response creeps, and lower controller.ki if it rings."
    if config.metric == "overshoot":
        return "Lower controller.ki against controller.kp, or ramp the set point."
    if config.of_loop in ("u", "effort"):
        return "Lower controller.kp, or hold the action with controller.limit."
    return "Tune controller.kp and controller.ki, or leave them out to have the gains trained."


def _retraining(study: Study) -> str:
    """Training aims at the thresholds and requirements, so the question is why it missed."""
    if not study.training.settling_batch:
        return "With training.settling_batch = 0 only J is trained for. Train again without it."
    if validated_form(study) != study.conditions.model:
        return 'Train again with conditions.model = "detailed".'
    if keys := [key for key, value in study.validation.stress if value and key != "fault_time"]:
        return f"Training sees no stress. Move {', '.join(keys)} to [conditions], and train again."
    term = "" if study.controller.derivative else " or set controller.derivative = true"
    return (
        f"If a note says that training could not meet this, loosen another limit{term}. "
        "Else train again with this limit in the study and a higher training.margin."
    )


def _lasting_error(study: Study) -> str | None:
    """Why the outputs are not meant to reach the set point."""
    config, limit = study.controller, study.validation.max_final_error
    causes = {
        "With no integral term an error remains": not config.integral,
        "An error within controller.dead_band remains": np.max(config.dead_band) >= limit,
        "An error as large as conditions.bias remains": np.max(study.conditions.bias) >= limit,
    }
    cause = next((text for text, holds in causes.items() if holds), None)
    return cause and f"{cause}. Allow for it in validation.max_final_error."


def one_instance_remedy(job: Job) -> str:
    table = named[0] if (named := fmu_plant(job.study)) else "validation.plant"
    return f"If the FMU cannot share a process, set {table}.max_instances = 1."


def _cause(results: Results) -> str | None:
    if results.has(Status.DIVERGED).any():
        return "completed"
    found = (one.name for one in results.criteria() if one.over == "scenarios" and one.limit == 0)
    return next((name for name in found if np.nansum(results.columns[name])), None)


def _by_check(results: Results) -> dict[str, str]:
    job = results.job
    study, is_trained = job.study, job.study.controller.needs_training
    delay, is_noisy = job.channels.delay[1], bool(np.any(job.channels.noise))

    def either(trained: str, fixed: str) -> str:
        return trained if is_trained else fixed

    retrain = _retraining(study)
    firmer = "Train again with a higher training.stability_margin or training.delay."
    calm = either(
        retrain if study.validation.stress.delay else firmer,
        "Lower controller.kp and controller.ki.",
    )
    unstable = (
        "Check the sign of the actions. Lower the gains if the outputs oscillate, and raise them "
        "if the plant runs away with no control too."
    )
    if delay:
        unstable = f"The gains may be too high for a delay of {job.times(delay):g} s. {calm}"
    settle = either(
        f"Lengthen validation.duration if the error still shrinks. {retrain}",
        "Lengthen validation.duration, or raise controller.ki.",
    )
    share = "Lengthen validation.duration, add links, or raise controller.consensus_gain."
    if study.controller.kind == "none":
        settle = unstable = (
            'With controller.kind = "none" nothing acts on the error. Choose another.'
        )
        if not job.seeks_setpoint:
            settle = "Lengthen validation.duration, or strengthen the edge feedback."
    elif lasting := _lasting_error(study):
        settle = lasting
    elif is_noisy and not is_trained:
        settle += " If the error is the measurements' noise passed on, lower the gains instead."
    if study.controller.design == 1:
        share = "Nodes share effort only if they exchange messages: give controller.communication."
    if any((results.column(use) >= _AT_LIMIT).any() for use in ("limit_use", "rate_use")):
        settle += " Some actions reach their limits, which may be too small."
    peak = either(retrain, "Raise controller.kp, or the limits.")
    return {
        "completed": unstable
        if results.has(Status.DIVERGED).any()
        else "Read the column `message` of scenarios.csv, and plant.log.",
        "plant_faults": one_instance_remedy(job),
        "final_error": settle,
        "agreement": settle,
        "cost_excess": share,
        "limits": "Clip the actions inside the controller, to the study's limits.",
        "rate_limit": "Limit the rate of the actions inside the controller, from "
        "controller.initial_action on.",
        "action_noise": either(
            retrain, "Lower controller.kp and controller.kd, or add controller.measurement_filter."
        ),
        "nadir": peak,
        "deviation": peak,
        "least_gap": either(
            retrain,
            "Feed the gaps back with controller.edge_feedback, or widen them at the start.",
        ),
        "transient_cost": either(
            "Training lowers J only within the other limits: loosen those, or this one.",
            "Tune the gains, or have them trained.",
        ),
        "model_error": "Correct the model that training used, or the plant. If they are "
        "the same, shorten controller.sample_time."
        if job.has_model
        else "Validation cannot run a model of this plant, so the two cannot be compared. Remove "
        "validation.max_model_error, and state what the loop must achieve on the plant itself.",
        "delay_chatter": calm
        + " Noise moves the actions too: allow for it in validation.max_delay_chatter." * is_noisy,
        "swinging": "The loop oscillates by itself. "
        + (unstable if delay else f"{calm} Or shorten controller.sample_time."),
        "growing_error": unstable,
        "offset": "An action rests on its limit, and its output is further off than with no "
        "control. Check its sign, and that it reaches its own node."
        if study.validation.sets("max_final_error")
        else "Check that each action reaches the plant, at its own node and within its limit. "
        f"Else {either('train again', 'raise the gains')}, or allow the offset with "
        "validation.max_final_error.",
    }
