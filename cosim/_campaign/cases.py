"""The worst figures of each of the study's cases."""

from typing import Any

import numpy as np

from cosim._campaign.checks import figures_of
from cosim._campaign.results import Results


def case_summaries(results: Results) -> list[dict[str, Any]]:
    """With each requirement, and each other threshold that a scenario can miss by some amount."""
    job, passed = results.job, results.passed()
    cases = job.plan.cases_of(results.numbers)
    figures = {
        one: figures_of(results, one)
        for one in results.criteria()
        if one.is_required or (one.over == "worst" and one.limit is not None)
    }
    summaries = []
    for index, case in enumerate(job.study.cases):
        if not (rows := cases == index).any():
            continue
        worst, missed = {}, []
        for criterion, values in figures.items():
            known = values[rows][~np.isnan(values[rows])]
            value = float(known[criterion.margin(known).argmin()]) if len(known) else None
            worst[criterion.name] = value
            missed += [criterion.name] * bool(value is not None and not criterion.keeps(value))
        counts = {"scenarios": int(rows.sum()), "passed": int(passed[rows].sum())}
        summaries.append({"name": case.name} | counts | {"figures": worst, "missed": missed})
    return summaries
