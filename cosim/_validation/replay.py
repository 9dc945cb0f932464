"""`replay`: one scenario of a campaign, alone."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from cosim._campaign.findings import summarise
from cosim._campaign.follow_up import FollowUp, second_runs
from cosim._campaign.results import Results
from cosim._campaign.tables import trace_table, write_table
from cosim._loop.job import Task
from cosim._validation.executor import Executor
from cosim._validation.folder import inputs_of
from cosim._validation.prepared import prepare
from cosim._validation.request import Overrides, beside_plant, request_for_run
from cosim._verdict import Check, Findings
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import RunLike, open_run
from neuralpi.runs.results import refuse_foreign_trace
from neuralpi.study.fields import MAX_SCENARIOS

_ON_MEANS = ("cost_excess", "transient_cost")


@dataclass(frozen=True, eq=False)
class Replay:
    """One scenario, run alone."""

    number: int
    passed: bool
    status: str
    """As in `scenarios.csv`: completed, diverged, crashed and so on."""
    message: str
    """Why it ended early, if it did."""
    plant_fault: str | None
    """Set where the plant crashed, hung or failed on its own."""
    checks: list[Check]
    """Those on a mean over scenarios have no limit here."""
    trace: pd.DataFrame
    """With the columns of `trace.csv`."""
    path: Path | None
    """The file that the trace was written to."""


def replay(
    run: RunLike,
    number: int,
    out: PathLike | None = None,
    *,
    plant: PathLike | None = None,
    controller: PathLike | None = None,
    overrides: Overrides = None,
    progress: Progress = silent,
) -> Replay:
    """Run scenario `number` of a run as `validate` does, and write its trace to `out`, if given.

    The run's own files stay as they are.

    Args:
        run: a run, or its folder.
        number: the scenario, counted from 1.
        out: a CSV file for the trace. Only an earlier trace is replaced.
        plant: an FMU to use in place of the study's plant.
        controller: an ONNX file or FMU to use in place of the run's own.
        overrides: new values by dotted key of the study.
        progress: is told of each stage.
    """
    if out is not None:
        refuse_foreign_trace(Path(out), inputs_of(open_run(run).study))
    findings = replay_findings(run, number, plant, controller, overrides, progress)
    trace = trace_table(findings.worst, len(findings.signals.node_names))
    if out is not None:
        write_table(out, trace)
    row = findings.scenarios.iloc[0]
    checks = [
        replace(check, limit=None, passed=True)
        if check.name in _ON_MEANS and not check.required
        else check
        for check in findings.checks
    ]
    return Replay(
        number,
        bool(row["passed"]),
        row["status"],
        row["message"],
        findings.plant_fault,
        checks,
        trace,
        None if out is None else Path(out),
    )


def replay_findings(
    run: RunLike,
    number: int,
    plant: PathLike | None = None,
    controller: PathLike | None = None,
    overrides: Overrides = None,
    progress: Progress = silent,
) -> Findings:
    """Their `worst` is the scenario's whole trace."""
    if isinstance(number, bool) or number not in range(1, MAX_SCENARIOS + 1):
        raise InputError(f"--scenario: there is no scenario {number!r}. They count from 1.")
    number, run = int(number), open_run(run)
    request = request_for_run(run, beside_plant(run, overrides, plant))
    with Scratch() as scratch:
        job = prepare(request, scratch.folder("stage"), plant, controller, progress).job
        results = Results(job, range(number, number + 1))
        progress(f"Replaying scenario {number}")
        with Executor(workers=1).dispatcher(job, scratch) as dispatcher:
            results.add(*dispatcher.each([Task("main", (number,))])[0])
            unexplained = second_runs(dispatcher, results)
    return summarise(results, FollowUp(unexplained=unexplained))
