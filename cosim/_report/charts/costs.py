"""How costs are distributed over the scenarios, and how they fell in training."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cosim._report.charts.parts import (
    COLOURS,
    LOGARITHMIC,
    Axis,
    Chart,
    Panel,
    Series,
    keyed,
    line,
    numbers,
    thinned,
)
from cosim._verdict import Findings
from neuralpi.common.arrays import Array

TRANSIENT = Axis("transient cost J", "cost units")
STEADY = Axis("steady-state cost", "cost units")
_BINS = 30


def cost_panel(findings: Findings, losses: Array) -> Panel | None:
    groups = {"with the controller": findings.scenarios}
    groups |= {f"baseline: {one.name}": one.findings.scenarios for one in findings.baselines}
    candidates = [
        histogram(
            "Transient cost",
            TRANSIENT,
            {label: column(table, "transient_cost") for label, table in groups.items()},
        ),
        _steady_histogram(findings.scenarios),
        training_chart({"training loss": losses}, [COLOURS[3]]),
    ]
    charts = [chart for chart in candidates if chart]
    return Panel("Costs", charts, columns=max(2, len(charts))) if charts else None


def column(scenarios: pd.DataFrame, name: str) -> Array:
    """A column as floats; NaN where it has no value, or is not there."""
    if name not in scenarios:
        return np.full(len(scenarios), np.nan)
    return scenarios[name].to_numpy(dtype=np.float64, na_value=np.nan)


def histogram(title: str, axis: Axis, groups: Mapping[str, Array]) -> Chart | None:
    """Counted here, so that the page's size does not grow with the number of scenarios."""
    known = {label: values[np.abs(values) < 1e300] for label, values in groups.items()}
    pooled = np.concatenate(list(known.values()))
    if len(pooled) <= len(groups):
        return None
    low, high = pooled.min(), pooled.max()
    size = max(abs(low), abs(high), 1e-200)
    padding = 0.0 if high - low > 1e-9 * size else 0.01 * size
    edges = np.linspace(low - padding, high + padding, _BINS + 1)
    series = [
        _bars(label, np.histogram(values, edges)[0], edges, colour)
        | ({"opacity": 0.7} if len(groups) > 1 else {"meta": None, "name": ""})
        for (label, values), colour in zip(known.items(), COLOURS, strict=False)
    ]
    first, every = next(iter(known.values())), next(iter(groups.values()))
    caption = _description(first, len(every) - len(first))
    chart = Chart.of(title, axis, Axis("scenarios", "count"), series, caption)
    chart.layout["barmode"] = "overlay"
    return chart


def training_chart(losses: Mapping[str, Array], colours: list[str]) -> Chart | None:
    series = [
        one | ({"meta": None} if len(losses) == 1 else {})
        for (label, values), colour in zip(losses.items(), colours, strict=True)
        if len(values)
        for one in _loss_lines(label, values, colour)
    ]
    if not series:
        return None
    pooled = np.concatenate(list(losses.values()))
    wide = 0 < 10 * np.nanmin(pooled) < np.nanmax(pooled)
    return Chart.of(
        "Training",
        Axis("episode", "number"),
        Axis("mean J", TRANSIENT.unit, LOGARITHMIC if wide else {}),
        series,
        "On the training model. Each episode draws new scenarios; the bold line is a running mean.",
    )


def _loss_lines(label: str, losses: Array, colour: str) -> list[Series]:
    episodes = np.arange(1.0, len(losses) + 1)
    window = pd.Series(losses).rolling(1 + len(losses) // 15, min_periods=1, center=True)
    alone = {"mode": "markers", "marker": {"color": colour}} if len(losses) == 1 else {}
    return [
        line(label, *thinned(episodes, losses, 2000), colour, width=1) | {"opacity": 0.3},
        line(label, *thinned(episodes, window.mean().to_numpy(), 500), colour, width=2) | alone,
    ]


def _steady_histogram(scenarios: pd.DataFrame) -> Chart | None:
    steady, optimal = column(scenarios, "steady_cost"), column(scenarios, "optimal_cost")
    known = np.isfinite(optimal)
    if not (optimal[known] > 0).any():
        return histogram("Steady-state cost", STEADY, {"": steady})
    # Against an optimum of next to nothing any ratio can come out, so the mean is the yardstick.
    excess = 100 * (steady - optimal) / optimal[known].mean()
    axis = Axis("excess", "% of mean optimum")
    return histogram("Steady cost above the optimum", axis, {"": excess})


def _bars(label: str, counts: Array, edges: Array, colour: str) -> Series:
    return keyed(label, colour, "area") | {
        "type": "bar",
        "x": ((edges[:-1] + edges[1:]) / 2).tolist(),
        "y": numbers(counts),
        "width": float(edges[1] - edges[0]),
        "marker": {"color": colour, "line": {"color": "#fff", "width": 0.5}},
    }


def _description(values: Array, unknown: int) -> str:
    text = f"{unknown:,} scenarios have no finite value." if unknown else ""
    if not len(values):
        return text
    figures = values.mean(), np.median(values), values.max()
    return "Mean {:.4g}, median {:.4g}, greatest {:.4g}. ".format(*figures) + text
