"""The study's requirements as criteria, and what the report shows of them beyond a check."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim._campaign.criterion import Criterion
from cosim._loop.job import Job
from cosim._loop.master import Samples
from cosim._loop.required import FIGURE, Entries, required_figures
from cosim._verdict import RequiredTrace, Trace
from neuralpi.scenarios.requirements import Demand, demands
from neuralpi.study.requirements import OF_A_STEP
from neuralpi.systems.metrics import METRICS

_NAMES_SHOWN = 4


def required_criteria(job: Job) -> Iterator[Criterion]:
    for demand in demands(job.study, job.plan):
        config, entries = demand.config, Entries.required_by(demand, job.plant.info)
        is_least = config.max is None and (config.min is not None or config.metric == "min")
        yield Criterion(
            config.name,
            FIGURE + config.name,
            config.min if is_least else config.max,
            _meaning(job, demand, entries),
            unit_of(config.metric, entries.units[0]),
            "at least" if is_least else "at most",
            floor=None if is_least else config.min,
            unbounded=True,
            sampled=config.cases is not None or config.metric in OF_A_STEP,
            share=None if config.share == 1 else config.share,
            cases=demand.cases,
            entries=tuple(entries.names),
        )


def unit_of(metric: str, unit: str) -> str:
    form = METRICS[metric].unit
    if "{}" in form and not unit:
        return ""
    if unit.endswith("/s") and form != "{}":
        return {"{}·s": unit.removesuffix("/s"), "{}/s": f"{unit}²"}.get(form, form)
    return form.format(unit)


def required_traces(job: Job, trace: Trace) -> Iterator[RequiredTrace]:
    """Each requirement in this scenario, by the very code that measured it."""
    y_ref = np.asarray(job.study.controller.setpoint if trace.y_ref is None else trace.y_ref)
    y_ref = y_ref + np.zeros((len(trace.time), 1))
    y, u, w, eta, y_ref, variables = (
        x[:, None] for x in (trace.y, trace.u, trace.w, trace.eta, y_ref, trace.variables)
    )
    block = Samples(0, y, u, w, None, eta, y_ref, w - u, variables)
    for figure in required_figures(job, [trace.number]):
        with np.errstate(all="ignore"):
            figure.add(block)
            (value,), (entry,) = figure.worst()
        if not figure.steps().any():
            continue
        x, entries, frame = figure.entries.take(block)[:, 0], figure.entries, figure.gauge.frame

        def own(values: Any, entry: int = int(entry), width: int = x.shape[1]) -> Any:
            return (values + np.zeros((1, 1, width)))[:, 0, entry]

        step = {key: own(getattr(frame, key))[0] for key in ("origin", "target", "start")}
        yield RequiredTrace(
            figure.demand.config,
            trace.number,
            trace.time,
            x,
            entries.names,
            entries.units[0],
            int(entry),
            float(value),
            own(figure.reference(block)) + np.zeros(len(x)),
            frame._replace(**step),
            figure.demand.window,
        )


def _meaning(job: Job, demand: Demand, entries: Entries) -> str:
    config, unit = demand.config, f" {entries.units[0]}".rstrip()
    text = METRICS[config.metric].words.format(config.signal)
    if isinstance(config.band, tuple):
        text = text.replace("its band", f"{config.band[0]:g} to {config.band[1]:g}{unit}")
    elif config.band is not None:
        about = "the set point" if config.of_loop == "y" else f"{config.target or 0:g}"
        text = text.replace("its band", f"±{config.band:g}{unit} of {about}")
    elif config.target is not None:
        text += f" to {config.target:g}{unit}"
    text += f" over {config.over:g} s" if config.over else ""
    if config.window:
        text += ", from {:g} s to {:g} s".format(*job.times(demand.window))
    text += f", at {_listed(entries.names)}" if config.nodes else ""
    if config.cases:
        text += f", in the case{'s' * bool(demand.cases.sum() > 1)} {_listed(config.cases)}"
    return f"{text[0].upper()}{text[1:]}."


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
