"""The functions that make up the control law, over the range that the scenarios visit."""

from typing import Any

import numpy as np

from cosim._report.charts.parts import (
    COLOURS,
    INK,
    LOGARITHMIC,
    Axis,
    Chart,
    Panel,
    Series,
    band,
    keyed,
    line,
    plain,
)
from cosim._report.charts.selection import Selection, largest_size
from cosim._report.charts.terms import law_in_words, setpoint_filter_charts
from cosim._verdict import Findings
from neuralpi.common.arrays import Array
from neuralpi.systems.functions import Curve, DenseNetwork, Function
from neuralpi.systems.law import ControlLaw, EdgeFeedback
from neuralpi.systems.signals import Signals
from neuralpi.tracing.ops import NUMPY

_POINTS = 201
_UNTANGLED = 4  # so many curves can be told apart
_WIDEST = 1e3  # a diverged loop would squeeze every bend of a curve into one pixel


def curve_panel(
    law: ControlLaw, linear: ControlLaw | None, findings: Findings, nodes: Selection
) -> Panel:
    signals, trace, spread = findings.signals, findings.worst, findings.bands.get("y")
    unit = signals.output_unit
    errors = sweep(findings.node_deviation if spread else None)
    states = sweep(_usual_reach(trace.s) if trace and trace.s is not None else None)
    error, action, dead = Axis("error e", unit), signals.action_unit, law.dead_band
    series = _node_curves(law.p, linear.p if linear else None, errors, nodes, dead)
    charts = [Chart.of("Proportional part", error, Axis("p(e)", action), series)]
    if law.integrates:
        series = _node_curves(law.r, linear.r if linear else None, states, nodes)
        state = Axis("integrator state s", _times_seconds(unit))
        charts.append(Chart.of("Integral part", state, Axis("r(s)", action), series))
    if law.derivative:
        tuned = linear.derivative.q if linear and linear.derivative else None
        series = _node_curves(law.derivative.q, tuned, errors, nodes, dead)
        charts.append(Chart.of("Derivative part", error, Axis("q(e)", action), series))
    if not any(value for chart in charts for one in chart.series for value in one["y"]):
        charts = []  # there is no external control
    actions = findings.bands.get("w")
    for chart in charts:
        _scale_to_the_law(chart, np.concatenate([actions.low, actions.high]) if actions else None)
    if edges := law.edge_feedback:
        offsets = sweep(trace.eta - edges.rest if trace else None)
        series = edge_curves("edge feedback", edges, offsets, COLOURS[6])
        if linear and linear.edge_feedback:
            series += map(_as_baseline, edge_curves("", linear.edge_feedback, offsets, COLOURS[6]))
        charts.append(edge_chart(signals, series))
        _scale_to_the_law(charts[-1], None)
    charts += setpoint_filter_charts(law, nodes)
    _untangle(charts, nodes)
    introduction = law_in_words(law, signals) + _remarks(law, linear, nodes)
    return Panel("Control law", charts, introduction, 2 if len(charts) in (0, 1, 2, 4) else 3)


def slope_charts(law: ControlLaw, signals: Signals) -> list[Chart]:
    """The least and the greatest slope of each node's or edge's monotone network."""
    error = signals.output_unit
    functions = [("p", law.p, "node", error)]
    if law.integrates:
        functions.append(("r", law.r, "node", _times_seconds(error)))
    if law.derivative:
        functions.append(("q", law.derivative.q, "node", error))
    if law.edge_feedback:
        functions.append(("ψ", law.edge_feedback.psi, "gap", signals.edge_unit))
    charts = []
    for name, function, place, unit in functions:
        if not isinstance(function, Curve) or not np.ptp(function.slopes, axis=1).any():
            continue
        least, greatest = function.slopes.min(axis=1), function.slopes.max(axis=1)
        places = np.arange(1, len(least) + 1)
        ends = np.stack([least, greatest, np.full_like(least, np.nan)], axis=1).ravel()
        spans = line("", places.repeat(3), ends, COLOURS[0], width=2 if len(least) < 50 else 0.5)
        spans |= {"meta": None, "mode": "lines+markers", "marker": {"size": 4}}
        per = f"{signals.action_unit} per {unit}" if unit and signals.action_unit else ""
        y = Axis("slope", per, LOGARITHMIC if least.min() > 0 else {})
        charts.append(Chart.of(f"Range of slopes of {name}", Axis(place, "number"), y, [spans]))
    return charts


def sweep(visited: Array | None) -> Array:
    """Arguments about zero, a little beyond the `visited` ones, and closer together near zero."""
    reach = largest_size(visited.ravel()) if visited is not None and visited.size else 0.0
    even = np.linspace(-1, 1, _POINTS)
    return even * np.abs(even) * (1.1 * reach if 0 < reach < _WIDEST else 1.0)


def edge_curves(label: str, edges: EdgeFeedback, offsets: Array, colour: str) -> list[Series]:
    """ψ of up to twenty edges spread along the platoon; equal ones are drawn once."""
    count = edges.graph.edges
    forces = edges.force(NUMPY, np.tile(edges.rest + offsets[:, None], count))
    chosen = np.unique(np.linspace(0, count - 1, 20).round().astype(int))
    if (forces == forces[:, :1]).all():
        return [line(label, offsets, forces[:, 0], colour, width=2)]
    return [
        line(label, offsets, forces[:, edge], colour, width=1) | {"name": f"gap {edge + 1}"}
        for edge in chosen
    ]


def edge_chart(signals: Signals, series: list[Series]) -> Chart:
    x = Axis("gap minus its rest value", signals.edge_unit)
    return Chart.of("Edge feedback", x, Axis("ψ", signals.action_unit), series)


def _node_curves(
    function: Function, linear: Function | None, x: Array, nodes: Selection, dead_band: Any = None
) -> list[Series]:
    width = np.full(len(nodes.names), 0.0 if dead_band is None else dead_band)
    arguments = x[:, None] - np.clip(x[:, None], -width, width)

    def curves(of: Function) -> list[Series]:
        sections = _sections(of, arguments, nodes)
        if len(sections) > 1 and not np.ptp(sections, axis=0).any():
            return [line("each node", x, sections[0], COLOURS[0], width=2)]
        return [
            line(nodes.names[node], x, values, colour)
            for node, values, colour in zip(nodes.coloured, sections, COLOURS, strict=False)
        ]

    return [*map(_as_baseline, curves(linear) if linear else []), *curves(function)]


def _untangle(charts: list[Chart], nodes: Selection) -> None:
    """Of many nodes, show the weakest, the middle and the strongest, over a band of them all."""
    names = {nodes.names[node] for node in nodes.coloured}
    curves = [
        [one for one in chart.series if one["meta"] and one["meta"]["label"] in names]
        for chart in charts
    ]
    first = next((each for each in curves if len(each) > _UNTANGLED), None)
    if first is None:
        return
    ranked = sorted(first, key=lambda one: sum(abs(value or 0) for value in one["y"]))
    hidden = names - {ranked[place]["meta"]["label"] for place in (0, len(ranked) // 2, -1)}
    for chart, own in zip(charts, curves, strict=True):
        for one in (one for one in chart.series if one["meta"]):
            one["meta"]["hidden"] = one["meta"]["label"] in hidden
            one["visible"] = not {one["meta"]["label"], one["meta"].get("node")} & hidden
        if len(own) > 1 and all(one["x"] == own[0]["x"] for one in own):
            x, values = (np.array([one[key] for one in own], dtype=float) for key in "xy")
            spread = band("range of these nodes", x[0], values.min(axis=0), values.max(axis=0))
            chart.series[:0] = [one | {"hoverinfo": "skip"} for one in spread]


def _sections(function: Function, x: Array, nodes: Selection) -> list[Array]:
    """Each coloured node's response to its own argument, with the other arguments at zero."""
    columns = np.arange(len(nodes.names))
    if isinstance(function, DenseNetwork):
        return [function(NUMPY, x * (columns == node))[:, node] for node in nodes.coloured]
    return list(function(NUMPY, x).T[nodes.coloured])


def _usual_reach(states: Array) -> Array:
    """One node with a flat r may go ten times as far as the others, and must not set the range."""
    reach = largest_size(states) if len(states) else np.zeros(1)
    return np.fmin(reach, 3 * np.median(reach))


def _scale_to_the_law(chart: Chart, actions: Array | None) -> None:
    """The baseline, and a curve beyond any action taken, may leave the plot, not flatten it."""
    own = [one for one in chart.series if one["line"]["dash"] == "solid"]
    reach = max(abs(value or 0) for one in own for value in one["y"])
    if reach and len(own) < len(chart.series):
        if actions is not None and (taken := largest_size(actions)) > 0:
            reach = min(reach, 1.2 * float(taken))
        chart.layout["yaxis"]["range"] = [-1.2 * reach, 1.2 * reach]


def _times_seconds(unit: str) -> str:
    return unit.removesuffix("/s") if unit.endswith("/s") else unit and f"{unit}·s"


def _as_baseline(series: Series) -> Series:
    label = "tuned linear PI"
    style = {"line": series["line"] | {"dash": "dash", "width": 1}, "opacity": 0.75}
    key = keyed(label, INK, "dash")
    key["meta"]["node"] = series["meta"]["label"]  # it is shown only with its own node
    return series | style | key | {"name": f"{series['name']}, {plain(label)}"}


def _remarks(law: ControlLaw, linear: ControlLaw | None, nodes: Selection) -> str:
    text = ""
    if isinstance(law.p, DenseNetwork):
        text += " A dense network couples the nodes: each curve holds the other nodes at zero."
    if linear:
        text += " Dashed lines are the linear PI that was tuned on the same loss."
    if len(nodes.coloured) > _UNTANGLED:
        text += " A click in the legend shows or hides a node."
    if len(nodes.names) > len(nodes.coloured):
        text += f" {len(nodes.coloured)} of the {len(nodes.names):,} nodes are drawn."
    return text
