"""What a campaign tested: what the study asks for, beside what was counted as it ran."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim._campaign.results import Results
from cosim._loop.job import Job
from cosim._occurrences import LARGEST, TIMES, Stimulus
from cosim._verdict import Applied
from neuralpi.scenarios.wording import change_in_words
from neuralpi.study.conditions import Conditions
from neuralpi.study.stress import Stress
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
    """The conditions and the stresses. On a channel the two come to one."""
    field, stress = job.study.conditions, job.study.validation.stress
    yield from _spread(field.parameter_spread, "field_spread")
    yield from _spread(stress.parameter_spread, "parameter_spread")
    yield from _faults(job, field, "field_", "line_outages")
    yield from _faults(job, stress, "", "line_outages")
    yield from _channels(job)
    yield from _faults(job, field, "field_", "lost_links", "failed_actuators")
    yield from _faults(job, stress, "", "lost_links", "failed_actuators")


def _spread(fraction: float, name: str) -> Iterator[Stimulus]:
    if fraction:
        size = f"each physical parameter off by up to ±{100 * fraction:g}%"
        yield Stimulus(name, size, "parameters drawn", "%", 100.0)


def _faults(job: Job, config: Conditions | Stress, prefix: str, *keys: str) -> Iterator[Stimulus]:
    words = {
        "line_outages": ("the lines", "lines tripped"),
        "lost_links": ("the links", "links lost"),
        "failed_actuators": (str(job.nodes), "actuators failed"),
    }
    for key in keys:
        if count := getattr(config, key):
            among, counted = words[key]
            size = f"{count} of {among}, chosen at random, from {config.fault_time:g} s on"
            yield Stimulus(prefix + key, size, counted)


def _channels(job: Job) -> Iterator[Stimulus]:
    config, unit = job.channels, job.plant.info.signals.output_unit
    if np.any(config.noise):
        size = f"a standard deviation of {_span(config.noise, unit)} on each measurement"
        yield Stimulus("noise", size, "noisy samples", unit)
    if np.any(config.bias):
        size = f"each measurement off by up to ±{_span(config.bias, unit)}"
        yield Stimulus("bias", size, "biases drawn", unit)
    if config.delay[1]:
        size = f"measurements {_span(job.times(config.delay), 's')} late"
        yield Stimulus("delay", size, "late samples")
    if config.message_loss:
        yield Stimulus(
            "message_loss", f"{100 * config.message_loss:g}% of messages", "messages lost"
        )
    if config.message_period > 1:
        size = f"a message every {job.times(config.message_period):g} s"
        yield Stimulus("message_period", size, "samples with no message")
    if config.message_delay:
        size = f"messages {job.times(config.message_delay):g} s late"
        yield Stimulus("message_delay", size, "late samples")


def _span(values: Any, unit: str) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.6g} to " * bool(low < high) + _amount(high, unit)


def _amount(value: float, unit: str) -> str:
    return f"{value:.6g} {unit}".strip()
