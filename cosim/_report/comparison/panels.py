"""The plots of a comparison."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cosim._report.charts.costs import STEADY, TRANSIENT, training_chart
from cosim._report.charts.curves import edge_chart, edge_curves, sweep
from cosim._report.charts.over_time import response_charts, traced_nodes, transient_end
from cosim._report.charts.parts import (
    COLOURS,
    INK,
    LOGARITHMIC,
    Axis,
    Chart,
    Panel,
    categories,
    keyed,
    numbers,
)
from cosim._report.comparison.experiment import Contender, Experiment
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, trained_law
from neuralpi.systems.signals import Signals

_POINTS = 9_000  # for each chart
_NO_GUARANTEE = "This network has no guarantee of stability or of optimal dispatch."


def cost_panel(experiment: Experiment, table: pd.DataFrame) -> Panel:
    charts = [
        _training(experiment),
        _means("Transient cost", TRANSIENT, table, "transient_cost"),
        _means("Steady-state cost", STEADY, table, "steady_cost"),
    ]
    return Panel("Costs", [chart for chart in charts if chart], columns=3)


def response_panels(experiment: Experiment, signals: Signals) -> list[Panel]:
    """A row of charts for each contender."""
    return [
        Panel(one.name, charts, _what_it_did(one), columns=3)
        for one, charts in _responses(experiment, signals).items()
    ]


def edge_panels(experiment: Experiment, table: pd.DataFrame, signals: Signals) -> list[Panel]:
    laws = [trained_law(one.run).edge_feedback for one in experiment.contenders]
    traces = [one.trace for one in experiment.contenders]
    visited = [t.eta - law.rest for t, law in zip(traces, laws, strict=True) if t and law]
    offsets = sweep(np.concatenate(visited) if visited else None)
    curves = [
        series
        for one, law, colour in zip(experiment.contenders, laws, COLOURS, strict=False)
        if law
        for series in edge_curves(one.name, law, offsets, colour)
    ]
    overview = [
        edge_chart(signals, curves),
        _means("Disagreement loss", TRANSIENT, table, "transient_cost"),
        _training(experiment),
    ]
    speeds = [
        replace(charts[0], title=one.name)
        for one, charts in _responses(experiment, signals).items()
    ]
    return [
        Panel("", [chart for chart in overview if chart], columns=3),
        Panel("", speeds, scenario_sentence(experiment), columns=3),
    ]


def scenario_sentence(experiment: Experiment) -> str:
    if (trace := experiment.reference.trace) is None:
        return "No scenario could be traced."
    return (
        f"All meet scenario {trace.number}, whose cost is the median for "
        f"{experiment.reference.name}."
    )


def _training(experiment: Experiment) -> Chart | None:
    losses = {
        one.name: read_checkpoint(one.run.path / CHECKPOINT).losses for one in experiment.contenders
    }
    return training_chart(losses, list(COLOURS[: len(losses)]))


def _means(title: str, axis: Axis, table: pd.DataFrame, cost: str) -> Chart | None:
    means, highs = table[cost].to_numpy(), table[f"{cost}_high"].to_numpy()
    if not np.isfinite(means).any():
        return None
    # Bars start at zero, which a logarithmic axis lacks: costs far apart are drawn as points.
    wide = 0 < 30 * np.nanmin(means) < np.nanmax(means)
    shape = {"type": "scatter", "mode": "markers"} if wide else {"type": "bar", "orientation": "h"}
    series = [
        keyed(name, colour, "solid")
        | shape
        | {
            "x": numbers([means[row]]),
            "y": [row],
            "error_x": {"array": numbers([highs[row] - means[row]]), "color": INK, "thickness": 1},
            "marker": {"color": colour} | ({"size": 11} if wide else {}),
            "hovertemplate": axis.hover("x"),
        }
        for row, (name, colour) in enumerate(zip(table.index, COLOURS, strict=False))
    ]
    layout = {
        "xaxis": axis.layout() | (LOGARITHMIC if wide else {}),
        "yaxis": categories(list(table.index)),
        "barmode": "overlay",
    }
    return Chart(title, series, layout, "Mean, with its 95% confidence interval.")


def _responses(experiment: Experiment, signals: Signals) -> dict[Contender, list[Chart]]:
    reference = experiment.reference
    if reference.trace is None:
        return {}
    nodes = traced_nodes(reference.run.study, signals, reference.trace, faint=10)
    rows = {
        one: response_charts(one.run.study, signals, one.trace, nodes, {}, _POINTS)
        for one in experiment.contenders
        if one.trace
    }
    if end := transient_end(reference.run.study, reference.trace):
        for outputs, actions, _ in rows.values():
            outputs.layout["xaxis"]["range"] = actions.layout["xaxis"]["range"] = [0, end]
    # Whether marginal costs agree at the end would be lost beside their transient peaks.
    for kind, since in enumerate([0.0, 0.0, reference.trace.time[-1] / 3]):
        extents = {one: _extent(charts[kind], since) for one, charts in rows.items()}
        near, shared = _shared_range(extents, reference)
        for one in near:
            rows[one][kind].layout["yaxis"]["range"] = shared
    return rows


def _shared_range(
    extents: dict[Contender, tuple[float, float]], reference: Contender
) -> tuple[list[Contender], list[float]]:
    """One vertical range, and whom it suits: all but those that would flatten the others."""
    sound = np.array(
        [extent for one, extent in extents.items() if one.report.passed or one is reference]
    )
    low, high = sound.min(), sound.max()
    room = 3 * (high - low)
    near = [one for one, ends in extents.items() if low - room < ends[0] <= ends[1] < high + room]
    if not near:
        return [], []
    low, high = min(extents[one][0] for one in near), max(extents[one][1] for one in near)
    return near, [low - (high - low) / 10, high + (high - low) / 10]


def _extent(chart: Chart, since: float) -> tuple[float, float]:
    points = (point for one in chart.series for point in zip(one["x"], one["y"], strict=True))
    values = [value for time, value in points if time >= since and value is not None]
    return min(values, default=np.nan), max(values, default=np.nan)


def _what_it_did(one: Contender) -> str:
    text = "" if one.structured else _NO_GUARANTEE
    if one.trace:
        row = one.report.scenarios.set_index("scenario").loc[one.trace.number]
        if row["status"] != "completed":
            text += f" This scenario did not finish: {row['status'].replace('_', ' ')}."
    return text
