"""What a campaign tested: what the study asks for, beside what was counted as it ran."""

from collections.abc import Iterator

import numpy as np

from cosim._campaign.results import Results
from cosim._loop.job import Job
from cosim._occurrences import LARGEST, TIMES, Stimulus
from cosim._verdict import Applied
from neuralpi.scenarios.wording import change_in_words
from neuralpi.systems.signals import base_mva_of


def applied_stimuli(results: Results) -> list[Applied]:
    found, job = [], results.job
    posed, stresses = [*_draws(job), *job.plant.info.stimuli], list(_stresses(job))
    stated = _events(job, {one.name for one in (*posed, *stresses)})
    for one in (*posed, *stated, *stresses):
        times = np.nan_to_num(results.column(TIMES + one.name))
        largest = one.scale * float(np.nan_to_num(results.column(LARGEST + one.name)).max())
        found.append(
            Applied(
                one.name,
                one.size,
                scenarios=int(np.count_nonzero(times)),
                times=int(times.sum()),
                counted=one.counted,
                largest=largest if one.unit is not None and times.any() else None,
                unit=one.unit or "",
            )
        )
    return found


def action_unit(job: Job) -> tuple[float, str]:
    """The physical unit of actions and loads, and how many of it make one of the controller's."""
    info = job.plant.info
    base = base_mva_of(job.study) or info.base_mva
    return (base, "MW") if base else (1.0, info.signals.action_unit)


def _draws(job: Job) -> Iterator[Stimulus]:
    config = job.study.scenarios
    if np.any(config.load_step):
        scale, unit = action_unit(job)
        able = np.count_nonzero(np.broadcast_to(config.load_step, job.nodes))
        nodes = " to ".join(dict.fromkeys(str(min(n, able)) for n in config.load_nodes))
        size = _amount(scale * float(np.max(config.load_step)), unit)
        where = f"at {nodes} of the nodes, at {config.load_time:g} s"
        yield Stimulus("load_step", f"up to ±{size} {where}", "steps", unit, scale)
    if config.initial_output:
        low, high = config.initial_output
        size = f"outputs start at {low:g} to {_amount(high, job.plant.info.signals.output_unit)}"
        yield Stimulus("initial_output", size, "outputs drawn")


def _events(job: Job, worded: set[str]) -> Iterator[Stimulus]:
    for change in job.plan.changes:
        if change.name in worded:
            continue
        name, size, unit = change.name, change_in_words(change), change.places.unit
        if change.is_failure:
            yield Stimulus(name, size, "failures")
        elif change.kind == "load" and unit == job.plant.info.signals.action_unit:
            scale, unit = action_unit(job)
            yield Stimulus(name, size, "onsets", unit, scale)
        elif change.time is not None:
            yield Stimulus(name, size, "onsets", unit)
        elif change.is_drawn:
            yield Stimulus(name, size, "values drawn")


def _stresses(job: Job) -> Iterator[Stimulus]:
    stress, unit = job.study.validation.stress, job.plant.info.signals.output_unit
    when = f"chosen at random, from {stress.fault_time:g} s on"
    each = (
        Stimulus(
            "parameter_spread",
            f"each physical parameter off by up to ±{100 * stress.parameter_spread:g}%",
            "parameters drawn",
            "%",
            100.0,
        ),
        Stimulus("line_outages", f"{stress.line_outages} of the lines, {when}", "lines tripped"),
        Stimulus(
            "noise",
            f"a standard deviation of {_amount(stress.noise, unit)} on each measurement",
            "noisy samples",
            unit,
        ),
        Stimulus("delay", f"measurements {job.times(stress.delay):g} s late", "late samples"),
        Stimulus("message_loss", f"{100 * stress.message_loss:g}% of messages", "messages lost"),
        Stimulus("lost_links", f"{stress.lost_links} of the links, {when}", "links lost"),
        Stimulus(
            "failed_actuators",
            f"{stress.failed_actuators} of {job.nodes}, {when}",
            "actuators failed",
        ),
    )
    return (one for one in each if getattr(stress, one.name))


def _amount(value: float, unit: str) -> str:
    return f"{value:.6g} {unit}".strip()
