"""The terms of a control law that are no curves: its filters, bands and limits."""

from typing import Any

import numpy as np

from cosim._report.charts.parts import COLOURS, Axis, Chart, line
from cosim._report.charts.selection import Selection
from neuralpi.common.arrays import Array
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.signals import Signals


def law_in_words(law: ControlLaw, signals: Signals) -> str:
    """Plain text. A figure that differs between nodes is given as a range."""
    terms = {
        "w₀": law.initial_action is not None,
        "p(e)": True,
        "r(s)": law.integrates,
        "q(e) − z": law.derivative,
    }
    text = [f"The action is w = {' + '.join(k for k in terms if terms[k])}, before its limit."]
    if law.initial_action is not None:
        text.append(f"The initial action w₀ is {_span(law.initial_action, signals.action_unit)}.")
    if law.derivative:
        text.append(f"z follows q(e) with a time constant of {_lag(law, law.derivative.pace)}.")
    if law.measurement_pace is not None:
        lag = _lag(law, law.measurement_pace)
        text.append(f"Measurements are filtered with a time constant of {lag}.")
    if shaping := law.setpoint_filter:
        text.append(
            f"Of a change of the set point, {_span(100 * np.asarray(shaping.direct), '%')} passes "
            f"at once, and the rest with a time constant of {_lag(law, shaping.pace)}."
        )
    if law.dead_band is not None:
        text.append(f"The error has a dead band of ±{_span(law.dead_band, signals.output_unit)}.")
    if law.rate_limit is not None:
        rate = _span(law.rate_limit, signals.action_unit)
        text.append(f"The action moves by at most {rate} in a second.")
    if law.acts is not None and (idle := int(np.sum(law.acts == 0))):
        text.append(f"The action is zero at {idle:,} of the nodes, which only measure.")
    return " ".join(text).replace("..", ".")


def setpoint_filter_charts(law: ControlLaw, nodes: Selection) -> list[Chart]:
    if not (shaping := law.setpoint_filter):
        return []
    direct, pace = (np.broadcast_to(x, law.nodes) for x in (shaping.direct, shaping.pace))
    longest = max(5 * _time_constants(law, pace).max() / law.sample_time, 10)
    samples = np.unique(np.linspace(0, min(longest, 1e6), 101).round())
    passed = 1 - (1 - direct) * (1 - pace) ** samples[:, None]
    series = [
        line(nodes.names[node], samples * law.sample_time, passed[:, node], colour)
        for node, colour in zip(nodes.coloured, COLOURS, strict=False)
    ]
    x, y = Axis("time since a step of the set point", "s"), Axis("part that has passed", "share")
    return [Chart.of("Set-point filter", x, y, series)]


def _time_constants(law: ControlLaw, pace: Any) -> Array:
    with np.errstate(divide="ignore"):
        return -law.sample_time / np.log1p(-np.asarray(pace))


def _lag(law: ControlLaw, pace: Any) -> str:
    return _span(_time_constants(law, pace), "s")


def _span(values: Any, unit: str) -> str:
    ends = dict.fromkeys(f"{end:.3g}" for end in (np.min(values), np.max(values)))
    return f"{' to '.join(ends)} {unit}".strip()
