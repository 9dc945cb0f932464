"""A finished validation, as scripts and notebooks see it."""

import html
import io
import json
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cosim._report.baselines import baseline_table
from cosim._report.record import FORMAT
from neuralpi.common.errors import InputError
from neuralpi.common.shell import command
from neuralpi.runs.folder import Run, RunLike
from neuralpi.runs.layout import REPORT_HTML, REPORT_JSON, SCENARIOS_CSV, TRACE_CSV
from neuralpi.runs.lock import settle
from neuralpi.runs.verdict import why_not_the_runs, why_outdated


class Report:
    """The verdict on a run. It keeps its contents if the run is validated again."""

    passed: bool
    """Whether every check passed, and the validated files were still the same on opening."""
    not_validated: str | None
    """Why this is no verdict on the run as it stands: another controller was given, say."""
    path: Path
    """`report.html`, in the run folder."""
    checks: pd.DataFrame
    """A row per check, by name: passed, value, limit, bound, margin, unit, advice and more."""
    guarantees: pd.DataFrame
    """A row per guarantee, by name: status and detail."""
    baselines: pd.DataFrame
    """A row per baseline and check: `value`, `passed`, the `controller`'s value, the mean
    `difference` to that with `low` and `high`, the `scenarios` paired, and which is `better`."""
    plant_fault: str | None
    """How the plant itself crashed, hung or failed, if it did. Then the verdict is incomplete."""
    notes: list[str]
    """What a reader should know about how the verdict was reached."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.passed = record["passed"]
        self.path = folder / REPORT_HTML
        self.checks = pd.DataFrame(record["checks"]).set_index("name")
        self.checks = self.checks.astype({"value": float, "limit": float, "margin": float})
        self.checks = self.checks.astype({"worst_scenario": "Int64"})
        columns = ["name", "status", "detail"]
        self.guarantees = pd.DataFrame(record["guarantees"], columns=columns).set_index("name")
        self.baselines = baseline_table(record)
        self.plant_fault = record["plant_fault"]
        self.notes = record["notes"]
        self._is_outdated = bool(why_outdated(folder, record))
        self.passed &= not self._is_outdated
        self.not_validated = why_not_the_runs(folder, record)
        self._record = record
        # Read now and parsed on use: parsing a long trace takes seconds.
        self._files = {
            name: (folder / name).read_bytes()
            for name in (REPORT_HTML, SCENARIOS_CSV, TRACE_CSV)
            if (folder / name).is_file()
        }

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """`scenarios.csv`: a row per scenario."""
        return self._table(SCENARIOS_CSV)

    @cached_property
    def trace(self) -> pd.DataFrame:
        """`trace.csv`: the worst scenario, a row per sample. Empty if none could be traced."""
        return self._table(TRACE_CSV) if TRACE_CSV in self._files else pd.DataFrame()

    def assert_passed(self) -> None:
        """For a test: raise an `AssertionError` that names each failed check, value and limit."""
        __tracebackhide__ = True
        lines = map(_failure, self.checks.query("not passed").itertuples())
        if not self.passed:
            raise AssertionError("\n".join([repr(self), *lines]))

    def _table(self, name: str) -> pd.DataFrame:
        try:
            return pd.read_csv(io.BytesIO(self._content(name)), float_precision="round_trip")
        except ValueError as error:
            raise _damaged(self.path.with_name(name), error) from None

    def _content(self, name: str) -> bytes:
        if name not in self._files:
            raise _missing(self.path.parent, name)
        return self._files[name]

    def __repr__(self) -> str:
        if self._is_outdated:
            return f"<Report not validated ({self.not_validated}): {self.path}>"
        failed = ", ".join(self.checks.index[~self.checks["passed"]])
        return f"<Report {'passed' if self.passed else f'failed ({failed})'}: {self.path}>"

    def _repr_html_(self) -> str:
        if self._is_outdated:
            return f"<p><b>Not validated.</b> {html.escape(self.not_validated or '')}</p>"
        return in_frame(self._content(REPORT_HTML).decode())


def _failure(check: Any) -> str:
    value = "no value" if pd.isna(check.value) else f"{check.value:.6g} {check.unit}".strip()
    text = f"{check.Index}: {value}; it must be {check.bound} {check.limit:.7g}"
    if isinstance(share := getattr(check, "share", None), dict):
        text += " in {min:.1%} of scenarios, and is in {value:.1%} (at least {low:.1%})".format(
            **share
        )
    return f"{text}. {check.advice}".rstrip()


def in_frame(page: str) -> str:
    """A whole page for a notebook's cell, with its styles and scripts kept apart."""
    return (
        f'<iframe srcdoc="{html.escape(page)}" sandbox="allow-scripts allow-downloads" '
        'title="neuralpi report" style="width:100%;height:720px;border:0"></iframe>'
    )


def open_report(run: RunLike) -> Report:
    """The report of a run that has been validated.

    Args:
        run: a run, or its folder.
    """
    folder = run.path if isinstance(run, Run) else Path(run)
    file = folder / REPORT_JSON
    settle(folder)
    if not file.is_file():
        raise _missing(folder, REPORT_JSON)
    try:
        record = json.loads(file.read_bytes())
        if record["format"] != FORMAT:
            raise InputError(f"{file} has format {record['format']}. Upgrade neuralpi to open it.")
        return Report(folder, record)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(file, error) from None


def _missing(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} has no {name}. Validate it: {command('validate', folder)}")


def _damaged(file: Path, error: Exception) -> InputError:
    reason = " ".join(f"{type(error).__name__}: {error}".split())
    return InputError(
        f"{file} is damaged ({reason}). Remove it, and validate again: "
        f"{command('validate', file.parent)}"
    )
