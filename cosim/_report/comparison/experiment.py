"""The runs that are compared, and the table of their figures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim._report.charts.costs import column
from cosim._report.result import Report
from cosim._report.statistics import Estimate, difference, mean, relative_change
from cosim._verdict import Trace
from neuralpi.common.arrays import Array
from neuralpi.runs.folder import Run


@dataclass(frozen=True, eq=False)
class Contender:
    name: str
    run: Run
    report: Report
    note: str = ""
    """Why training stopped early, if it did."""
    trace: Trace | None = None

    @property
    def structured(self) -> bool:
        """Whether the theorems speak of such a controller at all."""
        return self.run.study.controller.kind != "dense"

    def costs(self, name: str) -> Array:
        return column(self.report.scenarios, name)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Contenders that met the same scenarios. Their traces are all of one scenario."""

    contenders: list[Contender]
    reference: Contender
    """The contender that the others are measured against."""
    pid: Contender | None = None
    """The linear controller with all the terms of the networks, if the reference lacks one."""

    def table(self) -> pd.DataFrame:
        rows = {one.name: self._row(one) for one in self.contenders}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("controller")

    def _row(self, one: Contender) -> dict[str, Any]:
        row = {"structured": one.structured} | _outcome(one.report)
        tracking = one.run.study.cost.objective == "tracking"
        for cost in ("transient", "steady") if tracking else ("transient",):
            values, reference = (each.costs(f"{cost}_cost") for each in (one, self.reference))
            row |= _columns(f"{cost}_cost", mean(values))
            row |= _columns(f"{cost}_difference", difference(values, reference))
            row |= _columns(f"{cost}_change", relative_change(values, reference))
        if self.pid:
            costs = (each.costs("transient_cost") for each in (one, self.pid))
            row |= _columns("transient_pid_change", relative_change(*costs))
        if tracking:
            excess = relative_change(one.costs("steady_cost"), one.costs("optimal_cost"))
            row |= _columns("steady_excess", excess)
        return row | {"note": one.note}


def typical_scenario(report: Report) -> int:
    """The scenario of median transient cost; those that did not finish count as dearest."""
    order = np.argsort(column(report.scenarios, "transient_cost"), kind="stable")
    return int(report.scenarios["scenario"].iloc[order[(len(order) - 1) // 2]])


def _outcome(report: Report) -> dict[str, Any]:
    return {
        "passed": report.passed,
        "failed_checks": ", ".join(report.checks.index[~report.checks["passed"]]),
        "scenarios": len(report.scenarios),
        "completed": int((report.scenarios["status"] == "completed").sum()),
    }


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
