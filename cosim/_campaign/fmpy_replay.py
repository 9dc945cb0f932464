"""The traced scenario once more through FMPy, so that no verdict rests on our bindings alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim._campaign.results import Results
from cosim._loop.job import Outcome, Task, WorkerFailure
from cosim._masters import FmpyTask, has_fmu
from cosim._verdict import FmpyReplay, Trace

_SAME = 1e-9
Result = Outcome | WorkerFailure


class Confirmation(NamedTuple):
    replay: FmpyReplay
    notes: list[str]
    faults: list[str]


def replay_task(results: Results) -> list[Task]:
    """None where the plant has failed already, as it might only hang again."""
    job, config, number = results.job, results.job.study.validation, results.worst()
    is_asked = config.fmpy_replay and config.master != "fmpy" and has_fmu(job)
    can_run = not (job.plant.info.runs_once or results.worker_failures or results.has_plant_fault())
    return [FmpyTask("main", (number,))] if is_asked and can_run and number is not None else []


def confirm(trace: Trace, result: Result, run_again: Callable[[], Result]) -> Confirmation:
    """A difference is a fault, unless FMPy does not repeat its own result either."""
    difference = _difference(trace, result)
    if difference > _SAME and isinstance(result, Outcome):
        again = run_again()
        difference = min(difference, _difference(trace, again))
        if difference > _SAME and result.trace and _difference(result.trace, again) > _SAME:
            note = (
                f"FMPy cannot confirm scenario {trace.number}: each run of it comes out "
                "differently, as with an FMU that draws random numbers."
            )
            return Confirmation(FmpyReplay(trace.number, False, difference), [note], [])
    replay = FmpyReplay(trace.number, difference <= _SAME, difference)
    if replay.confirmed:
        return Confirmation(replay, [], [])
    ending = result.message if isinstance(result, WorkerFailure) else result.rows[0]["message"]
    how = ending or f"Its outputs or actions differ by {difference:.2g} of their size."
    fault = (
        f"Scenario {trace.number} came out differently through FMPy. {how} Compare with --master "
        "fmpy; set validation.fmpy_replay = false if the FMU is known not to run there."
    )
    return Confirmation(replay, [], [fault])


def _difference(trace: Trace, result: Result) -> float:
    """The largest in any output or action, as a part of the largest value of its kind."""
    other = result.trace if isinstance(result, Outcome) else None
    if other is None or other.y.shape != trace.y.shape:
        return math.inf
    found = 0.0
    for ours, theirs in ((trace.y, other.y), (trace.u, other.u)):
        if not np.array_equal(np.isfinite(ours), np.isfinite(theirs)):
            return math.inf
        ours, theirs = ours[np.isfinite(ours)], theirs[np.isfinite(ours)]
        if not np.array_equal(ours, theirs):
            found = max(found, abs(ours - theirs).max() / np.abs([ours, theirs]).max())
    return float(found)
