"""The validated controller against a baseline, scenario by scenario."""

from typing import Any

import numpy as np
import pandas as pd

from cosim._report.statistics import Estimate, difference, relative_change
from cosim._verdict import Check, Findings

COST = "transient_cost"


def paired(ours: Findings, theirs: Findings) -> dict[str, dict[str, Any]]:
    """For each check that has a figure in every scenario: the mean of ours less theirs."""
    return {
        check.name: _pair(
            check, ours.figures[check.name], theirs.figures[check.name], ours.is_random
        )
        for check in ours.checks
        if check.name in ours.figures and check.name in theirs.figures
    }


def _pair(check: Check, ours: Any, theirs: Any, is_random: bool) -> dict[str, Any]:
    """Where nothing is drawn the scenarios are all that there are, and the difference is exact."""

    def interval(estimate: Estimate) -> dict[str, float]:
        return estimate._asdict() if is_random else dict.fromkeys(estimate._fields, estimate.value)

    known = np.isfinite(ours), np.isfinite(theirs)
    found = {
        "scenarios": int(np.sum(known[0] & known[1])),
        "difference": interval(difference(ours, theirs)),
    }
    if check.name == COST:
        found["relative"] = interval(relative_change(ours, theirs))
    return found | {"better": _better(check, found["difference"], *known)}


def _better(check: Check, apart: Any, we_have: Any, they_have: Any) -> str | None:
    """No side wins by the scenarios that are left, if it diverged or never settled in others."""
    has_no_direction = check.range or (check.required and check.limit is None)
    if has_no_direction or not (apart["low"] > 0 or apart["high"] < 0):
        return None
    if (apart["high"] < 0) == (check.bound == "at most"):
        return None if (they_have & ~we_have).any() else "controller"
    return None if (we_have & ~they_have).any() else "baseline"


def baseline_table(record: dict[str, Any]) -> pd.DataFrame:
    """From `report.json`. Requirements come first."""
    ours, rows = {check["name"]: check for check in record["checks"]}, []
    for one in record.get("baselines", []):
        for check in sorted(one["checks"], key=lambda check: not check["required"]):
            if (name := check["name"]) in ours:
                pair = one["paired"].get(name, {})
                apart = (pair.get("difference", {}).get(end) for end in Estimate._fields)
                figures = check["value"], check["passed"], ours[name]["value"], *apart
                rest = pair.get("scenarios", 0), pair.get("better"), check["unit"]
                rows.append((one["name"], name, *figures, *rest))
    numbers = ["controller", "difference", "low", "high"]
    columns = ["baseline", "check", "value", "passed", *numbers, "scenarios", "better", "unit"]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(["value", *numbers], float))
    return table.set_index(["baseline", "check"])
