"""`validate`: a campaign, its verdict, and the files that record both."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from cosim._campaign.findings import conduct
from cosim._campaign.journal import Journal
from cosim._campaign.tables import trace_table, write_junit, write_table
from cosim._report import Report, write_report
from cosim._validation.executor import Executor
from cosim._validation.folder import populated, replacing_report, replay_command
from cosim._validation.prepared import Prepared, prepare
from cosim._validation.readiness import refuse_unwritable
from cosim._validation.request import Overrides, Request, Source, request_for, request_for_run
from cosim._verdict import Findings
from cosim._workers.scratch import Scratch
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import SCENARIOS_CSV, STUDY, TRACE_CSV, Run, RunLike, locked, open_run


def validate(
    source: Source,
    out: PathLike | None = None,
    *,
    plant: PathLike | None = None,
    controller: PathLike | None = None,
    overrides: Overrides = None,
    scheduler: str | None = None,
    workers: int | None = None,
    junit: PathLike | None = None,
    progress: Progress = silent,
) -> Report:
    """Run the exported controller against the plant in every scenario, and write the report.

    `source` is a run, or a study that needs no training or whose trained run is at `out`. Given a
    run, `out` makes a complete copy for the results and leaves the run as it is. `plant` is an FMU
    and `controller` an ONNX file or FMU, to use in place of the run's own. `overrides` maps dotted
    keys of the study to values. `scheduler` is the address of a Dask scheduler, and `workers` the
    most plant processes to run at once. `junit` is a file to write the checks to as JUnit XML.

    A failed validation is a `Report` that has not `passed`, also where the plant crashed: see its
    `plant_fault`. Bad input raises `InputError`. A call that was interrupted resumes when repeated.
    """
    executor = Executor(scheduler, workers)
    refuse_unwritable(junit)
    request = request_for(source, out, overrides)
    folder = request.folder
    with locked(folder) if (folder / STUDY).is_file() else nullcontext(), Scratch() as scratch:
        prepared = prepare(request, scratch.folder("stage"), plant, controller, progress)
        with (
            executor.dispatcher(prepared.job, scratch) as dispatcher,
            populated(request, prepared) as files,
        ):
            dispatcher.journal = journal = Journal(folder, prepared.job)
            findings = _named(conduct(dispatcher, progress), request, prepared, files)
            progress("Writing the report")
            report = _write(Run(folder, request.study), findings, prepared.job.nodes)
            journal.discard()
    if junit is not None:
        write_junit(junit, request.study.name, findings)
    return report


def run_campaign(
    run: RunLike,
    *,
    plant: PathLike | None = None,
    controller: PathLike | None = None,
    overrides: Overrides = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Findings:
    """What `validate` would find, without writing anything."""
    executor, request = Executor(scheduler, workers), request_for_run(open_run(run), overrides)
    with Scratch() as scratch:
        prepared = prepare(request, scratch.folder("stage"), plant, controller, progress)
        with executor.dispatcher(prepared.job, scratch) as dispatcher:
            findings = conduct(dispatcher, progress)
    files = {role: file for role, file in prepared.files.items() if file.exists()}
    return replace(findings, files=files, notes=prepared.notes + findings.notes)


def _named(
    findings: Findings, request: Request, prepared: Prepared, files: dict[str, Path]
) -> Findings:
    notes = prepared.notes + findings.notes
    if request.unstored:
        keys = ", ".join(request.unstored)
        notes.append(f"Set for this validation only, in place of the values in {STUDY}: {keys}.")
    return replace(
        findings, files=files, notes=notes, replay=replay_command(request, prepared, files)
    )


def _write(run: Run, findings: Findings, nodes: int) -> Report:
    with replacing_report(run.path):
        write_table(run.path / SCENARIOS_CSV, findings.scenarios)
        write_table(run.path / TRACE_CSV, trace_table(findings.worst, nodes))
        return write_report(run, findings)
