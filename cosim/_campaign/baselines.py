"""Running a baseline on the scenarios of a campaign."""

from dataclasses import dataclass, field, replace

from cosim._campaign.dispatching import Dispatcher
from cosim._campaign.findings import run_all, summarise
from cosim._campaign.follow_up import trace_baseline
from cosim._loop.job import Job, Status
from cosim._verdict import BaselineFindings
from neuralpi.common.progress import Progress
from neuralpi.study.baselines import Baseline


@dataclass(frozen=True, eq=False)
class BaselineJob:
    config: Baseline
    description: str
    job: Job
    notes: list[str] = field(default_factory=list)


def run_baseline(one: BaselineJob, dispatcher: Dispatcher, progress: Progress) -> BaselineFindings:
    """It is measured by the same thresholds, but not cross-checked or diagnosed."""
    results = run_all(dispatcher, "baseline", f"Running {one.config.name}", progress)
    trace_baseline(dispatcher, results)
    findings, notes = summarise(results), list(one.notes)
    if (diverged := results.has(Status.DIVERGED)).any():
        first = results.numbers[int(diverged.argmax())]
        notes.append(f"The loop diverged in scenario {first}. {results.messages[first]}")
    notes += [*findings.notes, *filter(None, [findings.plant_fault])]
    config = one.config
    return BaselineFindings(
        config.name, config.kind, one.description, replace(findings, notes=notes)
    )
