"""Writing a run's report."""

import html

from cosim._report.record import record_of, strict_json
from cosim._report.result import Report
from cosim._verdict import Findings
from neuralpi._files import write_whole
from neuralpi._run import REPORT_HTML, REPORT_JSON, Run


def write_report(run: Run, findings: Findings) -> Report:
    """Write `report.html` and `report.json`, once the run's CSV files are in place."""
    record = record_of(run, findings, [])
    text = strict_json(record)
    write_whole(run.path / REPORT_HTML, f"<!doctype html><pre>{html.escape(text)}</pre>")
    write_whole(run.path / REPORT_JSON, text)
    return Report(run.path, record)
