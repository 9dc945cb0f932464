"""One HTML file from a template and its charts, with nothing to fetch."""

import base64
import gzip
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from typing import Any

import jinja2

from cosim._report.charts.parts import Chart
from cosim._report.record import finite
from neuralpi.analysis import CAVEAT


def render(template: str, **context: Any) -> str:
    """Every value is escaped, so that a user's text stays text."""
    return (
        _environment()
        .get_template(template)
        .render(plots=_Plots(), written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", **context)
    )


def figure(value: float | None, digits: int = 4) -> str:
    """A number as people read it; a dash where there is none."""
    if (number := finite(value)) is None:
        return "–"
    if 10**digits <= abs(number) < 1e7:
        return f"{number:,.0f}".replace("-", "−")
    mantissa, _, exponent = f"{number + 0.0:.{digits}g}".partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")


def digits_apart(value: float | None, limit: float | None) -> int:
    """Enough digits that a value does not read as its limit when it is another number."""
    needed = (n for n in range(4, 17) if value == limit or figure(value, n) != figure(limit, n))
    return next(needed, 17)


@dataclass
class _Plots:
    """Collects the charts as the template places them."""

    charts: list[Chart] = field(default_factory=list)

    def place(self, chart: Chart) -> int:
        self.charts.append(chart)
        return len(self.charts) - 1

    def packed(self) -> str:
        figures = [{"data": chart.series, "layout": chart.layout} for chart in self.charts]
        return _packed(json.dumps(figures, separators=(",", ":"), allow_nan=False))


def _packed(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


@cache
def _plotting_library() -> str:
    """plotly.js, from the installed package. Unpacked, it alone would be nearly 5 MB."""
    from plotly.offline import get_plotlyjs

    return _packed(get_plotlyjs())


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cosim._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure
    environment.globals.update(
        caveat=CAVEAT, digits_apart=digits_apart, plotting_library=_plotting_library
    )
    return environment
