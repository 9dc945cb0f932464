"""`report.json` and `report.html`: the verdict for programs and for people."""

from cosim._report.result import Report, open_report
from cosim._report.writing import write_report

__all__ = ["Report", "open_report", "write_report"]
