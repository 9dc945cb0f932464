"""Each requirement drawn on its signal, and the variables that were only recorded."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cosim._campaign.requirements import unit_of
from cosim._report.charts.parts import (
    COLOURS,
    FAINT,
    INK,
    TIME,
    Axis,
    Chart,
    Panel,
    Series,
    keyed,
    line,
    plain,
    thinned,
)
from cosim._report.charts.selection import Selection, largest_size
from cosim._verdict import Check, Findings, RequiredTrace
from neuralpi.common.arrays import Array
from neuralpi.systems.metrics import METRICS, RISE, Sample
from neuralpi.tracing.ops import NUMPY

_POINTS, _OTHERS, _MOST_CHARTS = 2000, 9, 24
_LIMIT = COLOURS[2]
_RUNNING = ("integral", "absolute_integral", "travel")


def requirement_panel(findings: Findings) -> Panel:
    failed = {check.name for check in findings.checks if not check.passed}
    shown = sorted(findings.required, key=lambda one: one.config.name not in failed)
    text = (
        "The entry that comes closest to the limit is blue. What lies outside a window is shaded."
    )
    if len(shown) > _MOST_CHARTS:
        text += f" {_MOST_CHARTS} of the {len(shown)} are drawn, and first those that failed."
    checks = {check.name: check for check in findings.checks}
    charts = [_chart(one, checks[one.config.name]) for one in shown[:_MOST_CHARTS]]
    return Panel(
        "Requirements over time",
        charts,
        text,
        3 if len(charts) in (3, 5, 6) or len(charts) > 8 else 2,
    )


def variable_panel(findings: Findings, recorded: list[str]) -> Panel:
    """A chart for each pattern and unit. A variable's name is on the plot when hovered over."""
    trace, variables, charts = findings.worst, findings.variables, []
    for pattern in (one for one in recorded if one in variables.columns and trace):
        assert trace
        for unit in dict.fromkeys(variables.units[i] for i in variables.columns[pattern]):
            columns = [i for i in variables.columns[pattern] if variables.units[i] == unit]
            values, names = trace.variables[:, columns], [variables.names[i] for i in columns]
            lines = Selection.of(names, largest_size(values)).lines(trace.time, values, 4 * _POINTS)
            charts.append(Chart.of(pattern, TIME, Axis(pattern, unit), lines))
    text = f"In scenario {trace.number}, as in trace.csv." if trace else ""
    return Panel("Recorded variables", charts[:_MOST_CHARTS], text)


def _chart(one: RequiredTrace, check: Check) -> Chart:
    config, (first, last) = one.config, one.window
    time, values, axis = _plotted(one)
    others = [i for i in np.argsort(-np.ptp(values, axis=0)).tolist() if i != one.entry][:_OTHERS]
    series = [
        line("", *thinned(time, values[:, i], _POINTS // 4), FAINT, width=1)
        | keyed("other entries", FAINT, "solid")
        | {"name": plain(one.names[i])}
        for i in others
    ]
    closest = line(
        "closest entry", *thinned(time, values[:, one.entry], _POINTS), COLOURS[0], width=2
    )
    series += [closest | {"name": plain(one.names[one.entry])}, *_limits(one)]
    chart = Chart.of(config.name, TIME, axis, series, _caption(one, check))
    start, end = first * one.frame.sample_time, last * one.frame.sample_time
    shade = {
        "type": "rect",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "layer": "below",
        "line": {"width": 0},
    }
    outside = [(a, b) for a, b in ((0.0, start), (end, float(one.time[-1]))) if a < b]
    shapes = [shade | {"x0": a, "x1": b, "fillcolor": "#eef1f4"} for a, b in outside]
    if outside:  # what happens outside the window may leave the plot, not flatten it
        points: Any = (pair for each in series for pair in zip(each["x"], each["y"], strict=True))
        inside = [y for x, y in points if None not in (x, y) and start <= x <= end]
        if inside and (room := (max(inside) - min(inside)) / 10):
            chart.layout["yaxis"]["range"] = [min(inside) - room, max(inside) + room]
    return replace(chart, layout=chart.layout | {"shapes": shapes})


def _plotted(one: RequiredTrace) -> tuple[Array, Array, Axis]:
    """The signal, or what the limit is on where that is a rate or a running total."""
    metric, signal, frame = one.config.metric, one.config.signal, one.frame
    time, x, lag = one.time, one.values, frame.lag
    if metric == "rate" and len(x) > lag:
        axis = Axis(f"rate of {signal}", unit_of(metric, one.unit))
        return time[lag:], (x[lag:] - x[:-lag]) / (lag * frame.sample_time), axis
    if metric in _RUNNING and len(x) > one.window[0] + 1:
        time, x = (each[one.window[0] : one.window[1] + 1] for each in (time, x))
        ((_, term),) = METRICS[metric].terms
        total = np.cumsum(term(NUMPY, Sample(time[1:], x[1:], 0.0, x[:-1]), frame), axis=0)
        axis = Axis(f"{metric.replace('_', ' ')} of {signal}", unit_of(metric, one.unit))
        return time[1:], total, axis
    return time, x, Axis(signal, one.unit)


def _limits(one: RequiredTrace) -> Iterator[Series]:
    config, frame, inside = one.config, one.frame, slice(one.window[0], one.window[1] + 1)
    time, x, metric = one.time[inside], one.values[inside, one.entry], one.config.metric
    if not len(time):
        return
    span, step = [time[0], time[-1]], frame.target - frame.origin
    limits = [limit for limit in (config.min, config.max) if limit is not None]

    def level(value: float, label: str = "limit", start: float = span[0]) -> Series:
        style = (_LIMIT, "dash", 1.5) if label == "limit" else (INK, "dot", 1)
        return line(label, [start, span[1]], [value, value], *style)

    def deadline(when: float) -> Series:
        return line("limit", [when, when], [x.min(), x.max()], _LIMIT, "dash")

    if config.band is not None:
        for side in frame.band:
            edge = thinned(time, one.reference[inside] + side, _POINTS // 4)
            is_limit = metric == "time_outside"
            yield (
                line("limit", *edge, _LIMIT, "dash")
                if is_limit
                else line("band or target", *edge, INK, "dot", 1)
            )
        yield from (deadline(frame.start + t) for t in limits if metric == "settling_time")
    elif metric == "overshoot":
        yield level(frame.target, "band or target", frame.start)
        yield from (level(frame.target + share * step, start=frame.start) for share in limits)
    elif metric == "rise_time":
        yield from (level(frame.origin + one * step, "band or target", frame.start) for one in RISE)
        begun = time[(time >= frame.start) & ((x - frame.origin) / step >= RISE[0])]
        yield from (deadline(begun[0] + limit) for limit in limits if len(begun))
    elif metric in ("peak", "rms", "rate", "noise"):
        centre = x.mean() if metric == "noise" else 0.0
        sides = {1.0, -1.0} if metric in ("rate", "noise") else set(np.sign([x.min(), x.max()]))
        yield from (
            level(centre + side * limit) for limit in limits for side in sorted(sides) if side
        )
    else:
        start = span[1] - (span[1] - span[0]) / 10 if metric == "final" else span[0]
        yield from (level(limit, start=start) for limit in limits)


def _caption(one: RequiredTrace, check: Check) -> str:
    """Only a few scenarios are traced, so the one drawn need not be the worst."""
    drawn, worst = (
        f"{x:.4g} {check.unit}".strip() if x is not None and np.isfinite(x) else "no value"
        for x in (one.value, check.value)
    )
    metric = one.config.metric.replace("_", " ")
    text = f"Scenario {one.number}, {one.names[one.entry]}: {metric} {drawn}"
    if worst != drawn and check.worst_scenario:
        text += f". The worst is scenario {check.worst_scenario}: {worst}"
    return text
