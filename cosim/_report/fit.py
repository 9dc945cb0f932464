"""The report's part on the fitted model that a controller was trained on."""

from typing import Any

from cosim._report.charts.parts import COLOURS, INK, TIME, Axis, Chart, Panel, line
from neuralpi.runs.fitted import read_fit
from neuralpi.runs.folder import Run
from neuralpi.systems.signals import Signals

_PLOTTED = "worst_run"


def fit_of(run: Run) -> dict[str, Any] | None:
    fit = read_fit(run.path)
    return fit.record if fit else None


def figures(fit: dict[str, Any] | None) -> dict[str, Any] | None:
    return fit and {key: value for key, value in fit.items() if key != _PLOTTED}


def fit_panel(fit: dict[str, Any] | None, signals: Signals) -> Panel | None:
    if not fit or not (run := fit.get(_PLOTTED)):
        return None
    time, output = run["time"], Axis("output", signals.output_unit)
    both = [
        line("FMU", time, run["fmu"], COLOURS[0]),
        line("model", time, run["model"], INK, "dash"),
    ]
    gap = [ours - theirs for ours, theirs in zip(run["model"], run["fmu"], strict=True)]
    name = signals.node_names[min(run["node"], len(signals.node_names)) - 1]
    charts = [
        Chart.of(f"{name}, where the two differ most", TIME, output, both),
        Chart.of(
            "The model less the FMU", TIME, output, [line("difference", time, gap, COLOURS[2])]
        ),
    ]
    return Panel("", charts)
