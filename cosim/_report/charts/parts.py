"""What every plot is made of: axes with units, lines, bands and colours."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array

# Petroff's ten colours, which stay apart under the common colour-vision deficiencies.
COLOURS = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#832db6", "#a96b59"),
    *("#e76300", "#717581", "#92dadd", "#b9ac70", "#94a4a2"),
)
INK = "#1f2933"
FAINT = "#c3cad2"
BAND = "rgba(63,144,218,0.13)"
LOGARITHMIC = {"type": "log", "minorloglabels": "complete"}
_LARGEST = 1e300  # beyond it the span of an axis overflows

Series = dict[str, Any]
"""A plotly.js trace. The page adds its `meta` key, the label, to the section's legend."""


@dataclass(frozen=True)
class Axis:
    quantity: str
    unit: str
    """Empty where it is unknown; "–" for a pure number."""
    options: dict[str, Any] = field(default_factory=dict)

    def layout(self) -> dict[str, Any]:
        title = plain(f"{self.quantity} ({self.unit or 'unit not stated'})")
        return {"title": {"text": title}} | self.options

    def hover(self, variable: str) -> str:
        return f"%{{{variable}:.7~g}} {plain(self.unit.replace('–', ''))}".strip()


TIME = Axis("time", "s")


@dataclass(frozen=True)
class Chart:
    title: str
    series: list[Series]
    layout: dict[str, Any]
    caption: str = ""

    @classmethod
    def of(cls, title: str, x: Axis, y: Axis, series: list[Series], caption: str = "") -> "Chart":
        hover = {"hovertemplate": f"{y.hover('y')} at {x.hover('x')}"}
        layout = {"xaxis": x.layout(), "yaxis": y.layout()}
        return cls(title, [hover | one for one in series], layout, caption)


@dataclass(frozen=True)
class Panel:
    """Charts that share a heading and a legend."""

    title: str
    charts: list[Chart]
    introduction: str = ""
    columns: int = 2

    def legend(self) -> list[dict[str, str]]:
        entries: dict[str, dict[str, str]] = {}
        for chart in self.charts:
            for series in chart.series:
                if key := series.get("meta"):
                    entries.setdefault(key["label"], key)
        return list(entries.values())


def plain(text: str) -> str:
    """plotly.js reads tags, `%{…}` and `$…$` in a label; a user's text must mean none of them."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def short(name: str) -> str:
    """A name as a label that leaves room for the plot. Hovering shows it whole."""
    return plain(name if len(name) <= 20 else f"{name[:9]}…{name[-10:]}")


def categories(names: list[str]) -> dict[str, Any]:
    """A vertical axis with a row for each name, from the top. Two names may be the same."""
    return {
        "tickvals": list(range(len(names))),
        "ticktext": [short(name) for name in names],
        "range": [len(names) - 0.5, -0.5],
        "showgrid": False,
    }


def numbers(values: Any) -> list[float | None]:
    """Eight digits, which keep a microhertz at 60 Hz. What cannot be drawn leaves a gap."""
    floats = np.asarray(values, dtype=np.float64).tolist()
    return [float(f"{value:.8g}") if abs(value) < _LARGEST else None for value in floats]


def keyed(label: str, colour: str, shape: str) -> Series:
    """What ties a series to its entry in the legend. `shape` is a kind of dash, or "area"."""
    return {"name": plain(label), "meta": {"label": label, "colour": colour, "shape": shape}}


def line(
    label: str, x: Any, y: Any, colour: str, dash: str = "solid", width: float = 1.5
) -> Series:
    return keyed(label, colour, dash) | {
        "type": "scatter",
        "mode": "lines",
        "x": numbers(x),
        "y": numbers(y),
        "line": {"color": colour, "dash": dash, "width": width},
    }


def band(label: str, x: Array, low: Array, high: Array, colour: str = BAND) -> list[Series]:
    known = np.isfinite(low) & np.isfinite(high)
    lower, upper = (
        line(label, x[known], edge[known], colour, width=0.5) | keyed(label, colour, "area")
        for edge in (low, high)
    )
    return [lower, upper | {"fill": "tonexty", "fillcolor": colour}]


def level(label: str, x: Array, value: float, dash: str = "dot") -> Series:
    """A horizontal line over the span of `x`."""
    return line(label, [x[0], x[-1]], [value, value], INK, dash, 1)


def thinned(x: Array, y: Array, points: int) -> tuple[Array, Array]:
    """About `points` samples: the least and greatest of each stretch, so that no peak is lost."""
    if len(y) <= points:
        return x, y
    stretch = math.ceil(2 * len(y) / points)
    rows = np.pad(y, (0, -len(y) % stretch), "edge").reshape(-1, stretch)
    starts = np.arange(len(rows)) * stretch
    gaps = np.isnan(rows)
    lows = starts + np.where(gaps, np.inf, rows).argmin(axis=1)
    highs = starts + np.where(gaps, -np.inf, rows).argmax(axis=1)
    kept = np.unique(np.concatenate([[0, len(y) - 1], lows, highs]).clip(max=len(y) - 1))
    return x[kept], y[kept]
