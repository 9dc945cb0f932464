"""Outputs, actions, marginal costs, gaps and the Lyapunov function along a scenario."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cosim._report.charts.parts import (
    COLOURS,
    INK,
    LOGARITHMIC,
    TIME,
    Axis,
    Chart,
    Panel,
    Series,
    band,
    level,
    line,
    thinned,
)
from cosim._report.charts.selection import Selection, largest_size
from cosim._verdict import Band, Findings, Trace
from neuralpi.common.arrays import Array
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.dispatch import marginal_cost
from neuralpi.systems.plants import gaps_of
from neuralpi.systems.signals import Signals

_POINTS = 31_000  # for each chart; ten nodes over 3,000 samples are drawn whole
_SETPOINTS_SHOWN = 10
_BASELINE_STYLES = [(colour, dash) for colour in (INK, COLOURS[6]) for dash in ("dash", "dot")]
_ALL = "all scenarios and nodes"


def response_panel(study: Study, findings: Findings) -> Panel | None:
    """The whole scenario, and before it the transient alone where that is a small part of it."""
    trace, signals = findings.worst, findings.signals
    if trace is None or not len(trace.time):
        return None
    nodes = traced_nodes(study, signals, trace)
    bands = findings.bands if len(findings.scenarios) > 1 else {}
    charts = response_charts(study, signals, trace, nodes, bands, _POINTS)
    for one, style in zip(findings.baselines, _BASELINE_STYLES, strict=False):
        charts[0] = _with_envelope(charts[0], one.name, one.findings.bands["y"], *style)
    if len(signals.node_names) == 1:
        del charts[2]  # marginal costs say how effort is shared, and one node shares none
    if gaps_of(study) and trace.eta.size:
        charts.append(_gap_chart(study, signals, trace, _POINTS // 2))
    columns = 3 if len(charts) == 3 else 2
    if end := transient_end(study, trace):
        charts = [_beginning(chart, end) for chart in charts[:columns]] + charts
    introduction = f"Lines show scenario {trace.number}"
    if bands:
        introduction += f", the worst. The band spans all {len(findings.scenarios):,} scenarios"
    return Panel("Response", charts, f"{introduction}. {nodes.explanation()}", columns)


def transient_end(study: Study, trace: Trace) -> float | None:
    """When the cost's horizon ends, if the scenario goes on for much longer."""
    end = study.cost.steps * study.controller.sample_time
    return end if trace.time[-1] > 3 * end else None


def _setpoints(study: Study, trace: Trace) -> Array:
    """[samples, 1 or nodes]"""
    y_ref = study.controller.setpoint if trace.y_ref is None else trace.y_ref
    return y_ref + np.zeros((len(trace.time), 1))


def traced_nodes(study: Study, signals: Signals, trace: Trace, faint: int = 20) -> Selection:
    return Selection.of(signals.node_names, largest_size(trace.y - _setpoints(study, trace)), faint)


def response_charts(
    study: Study,
    signals: Signals,
    trace: Trace,
    nodes: Selection,
    bands: Mapping[str, Band],
    points: int,
) -> list[Chart]:
    """Outputs, actions and marginal costs."""

    def series(name: str, values: Array) -> list[Series]:
        spread = bands.get(name)
        behind = band(_ALL, spread.time, spread.low, spread.high) if spread else []
        return behind + nodes.lines(trace.time, values, points)

    outputs = series("y", trace.y)
    if study.cost.objective == "tracking":
        distinct = np.unique(_setpoints(study, trace), axis=1)[:, :_SETPOINTS_SHOWN]
        for number, y_ref in enumerate(distinct.T, 1):
            label = "set point" + f" {number}" * (distinct.shape[1] > 1)
            if np.ptp(y_ref):
                outputs.append(line(label, *thinned(trace.time, y_ref, points), INK, "dot", 1))
            else:
                outputs.append(level(label, trace.time, y_ref[0]))
    weight = per_node(study.cost.weight, trace.w.shape[1], "cost.weight")
    costs = series("marginal_cost", marginal_cost(trace.w, weight, study.cost.power))
    per_action = f"cost per {signals.action_unit or 'unit of action'}"
    return [
        Chart.of("Outputs", TIME, Axis(signals.output, signals.output_unit), outputs),
        Chart.of("Actions", TIME, Axis("action", signals.action_unit), series("w", trace.w)),
        Chart.of("Marginal costs", TIME, Axis("marginal cost", per_action), costs),
    ]


def _gap_chart(study: Study, signals: Signals, trace: Trace, points: int) -> Chart:
    count = trace.eta.shape[1]
    names = [f"gap behind {name}" for name in signals.node_names[:count]]
    gaps = Selection.of(names, largest_size(trace.eta - trace.eta[0]))
    # Gaps are not nodes, so they take neither the nodes' colours nor a place in their legend.
    series = [
        one | {"meta": None, "line": {"color": COLOURS[6], "width": 1}}
        for one in gaps.lines(trace.time, trace.eta, points)
    ]
    if study.validation.min_gap is not None:
        series.append(level("least gap allowed", trace.time, study.validation.min_gap, "dash"))
    return Chart.of("Gaps", TIME, Axis("gap", signals.edge_unit), series)


def lyapunov_chart(trace: Trace, values: Array) -> Chart:
    time, values = thinned(trace.time, values, 4000)
    # A logarithmic axis has no place for zero, and would blow rounding errors up.
    decays = bool((values > 0).any())
    axis = Axis("V", "model units", LOGARITHMIC if decays else {})
    shown = np.where(values > 1e-14 * np.fmax(values[0], 0), values, np.nan) if decays else values
    return Chart.of(
        f"Lyapunov function along scenario {trace.number}",
        TIME,
        axis,
        [line("V", time, shown, COLOURS[0], width=2) | {"meta": None}],
        "In theory V never rises after the last disturbance. This is V as simulated, with "
        "sampling and limits, down to 1e−14 of its start.",
    )


def _beginning(chart: Chart, end: float) -> Chart:
    """The same lines, up to their first point past `end`."""
    series = []
    for one in chart.series:
        kept = int(np.searchsorted(one["x"], end)) + 1
        series.append(one | {"x": one["x"][:kept], "y": one["y"][:kept]})
    layout = chart.layout | {"xaxis": chart.layout["xaxis"] | {"range": [0, end]}}
    return Chart(f"{chart.title}, first {end:g} s", series, layout)


def _with_envelope(chart: Chart, name: str, spread: Band, colour: str, dash: str) -> Chart:
    label = f"range of the baseline: {name}"
    hover = {"hovertemplate": chart.series[0]["hovertemplate"]}
    edges = [line(label, spread.time, edge, colour, dash, 1) for edge in (spread.low, spread.high)]
    return replace(chart, series=chart.series + [edge | hover for edge in edges])
