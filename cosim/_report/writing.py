"""Writing a run's report."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from cosim._campaign.tables import table_bytes, trace_table
from cosim._report.charts.costs import cost_panel
from cosim._report.charts.curves import curve_panel, slope_charts
from cosim._report.charts.network import network_panel
from cosim._report.charts.over_time import lyapunov_chart, response_panel, traced_nodes
from cosim._report.charts.parts import Chart
from cosim._report.charts.requirements import requirement_panel, variable_panel
from cosim._report.charts.selection import Selection
from cosim._report.controller import KnownController, examine
from cosim._report.fit import figures, fit_of, fit_panel
from cosim._report.page import figure, render
from cosim._report.record import record_bytes, record_of
from cosim._report.subject import old_exports, origin_of, subject_of
from cosim._verdict import Findings
from neuralpi.analysis import assess, lyapunov
from neuralpi.runs.folder import Run
from neuralpi.runs.layout import REPORT_HTML, REPORT_JSON, SCENARIOS_CSV, TRACE_CSV
from neuralpi.runs.models import model_of_run
from neuralpi.runs.results import record_mark, replace_results
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plant import PlantModel


def write_report(run: Run, findings: Findings, given: Collection[str] = ()) -> dict[str, Any]:
    """Replace the page, the record and the tables together, and return the record.

    `given` are the roles whose file the caller named in place of the run's own.
    """
    controller = examine(run, findings.files.get("controller"))
    model = model_of_run(run)
    trace = trace_table(findings.worst, len(findings.signals.node_names))
    tables = {SCENARIOS_CSV: table_bytes(findings.scenarios), TRACE_CSV: table_bytes(trace)}
    with np.errstate(all="ignore"):  # a diverged loop overflows, and is drawn as far as it goes
        guarantees = assess(run.study, controller.law, model, run.study.conditions.delay[1])
        record = record_of(run, findings, guarantees)
        record["tested"] |= origin_of(run, findings.files)
        record["subject"] = subject_of(run, findings.files, given, controller, tables)
        record["model"] = figures(fit := fit_of(run) if controller.is_the_runs else None)
        record["notes"] += fit.get("notes", []) if fit else []
        record["notes"] += map(str, controller.unmet)
        record["notes"] += old_exports(run, controller)
        page = _page(run.study, findings, controller, model, record, fit).encode(errors="replace")
    page += record_mark(written := record_bytes(record))
    replace_results(run.path, {REPORT_JSON: written, REPORT_HTML: page} | tables)
    return record


def campaign_summary(study: Study, scenarios: int, nodes: int) -> str:
    return (
        f"{_count(scenarios, 'scenario')} of {figure(study.validation.duration)} s on "
        f"{_count(nodes, 'node')}, sampled every {figure(study.controller.sample_time)} s."
    )


def _page(
    study: Study,
    findings: Findings,
    controller: KnownController,
    model: PlantModel | None,
    record: dict[str, Any],
    fit: dict[str, Any] | None,
) -> str:
    signals, trace, law = findings.signals, findings.worst, controller.law
    nodes = Selection.of(signals.node_names, findings.node_deviation)
    if trace and len(trace.time):
        nodes = traced_nodes(study, signals, trace)
    panels = [
        requirement_panel(findings),
        response_panel(study, findings),
        variable_panel(findings, study.validation.record),
        curve_panel(law, controller.linear, findings, nodes) if law else None,
        network_panel(study, findings),
        cost_panel(findings, controller.losses),
    ]
    summary = campaign_summary(study, len(findings.scenarios), len(signals.node_names))
    return render(
        "report.html",
        record=record,
        description=f"{controller.description}. {summary}",
        replay=findings.replay,
        fit_panel=fit_panel(fit, signals),
        stopped=_stopped(findings.scenarios),
        panels=[panel for panel in panels if panel and panel.charts],
        evidence=_lyapunov(study, findings, law, model) + slope_charts(law, signals) if law else [],
    )


def _lyapunov(
    study: Study, findings: Findings, law: ControlLaw, model: PlantModel | None
) -> list[Chart]:
    if (trace := findings.worst) is None:
        return []
    values = lyapunov(study, law, model, trace.number, trace.y, trace.eta, trace.s)
    return [] if values is None else [lyapunov_chart(trace, values)]


def _stopped(scenarios: pd.DataFrame) -> list[str]:
    """A line for each way in which scenarios stopped early, with the first that did."""
    lines = []
    for status, rows in scenarios[scenarios["status"] != "completed"].groupby("status"):
        first = rows.iloc[0]
        message = first.get("message")
        lines.append(
            f"{str(status).replace('_', ' ').capitalize()}: {_count(len(rows), 'scenario')}, "
            f"first number {first['scenario']}. {message if isinstance(message, str) else ''}"
        )
    return lines


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
