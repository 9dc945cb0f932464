"""`validate`: a campaign, its verdict, and the files that record both."""

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

from cosim._campaign.findings import conduct
from cosim._campaign.journal import Journal
from cosim._campaign.tables import write_junit
from cosim._report import Report, write_report
from cosim._validation.attempt import attempt
from cosim._validation.baselines import ready_baselines, run_baselines
from cosim._validation.executor import Executor
from cosim._validation.folder import inputs_of, populated, replay_command, with_kept_files
from cosim._validation.prepared import Prepared, prepare
from cosim._validation.request import (
    Overrides,
    Request,
    Source,
    beside_plant,
    request_for,
    request_for_run,
    run_folder_of,
)
from cosim._verdict import Findings
from cosim._workers.scratch import Scratch
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import STUDY, Run, RunLike, is_run, locked, open_run
from neuralpi.runs.results import refuse_foreign_results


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

    Args:
        source: a run, or a study that needs no training or whose trained run is at `out`.
        out: the run folder. Given a run, it gets a complete copy, and the run is left as it is.
        plant: an FMU to use in place of the study's plant.
        controller: an ONNX file or FMU to use in place of the run's own.
        overrides: new values by dotted key of the study.
        scheduler: the address of a Dask scheduler to run the scenarios on.
        workers: the most plant processes to run at once; left out, one for each core.
        junit: a file to write the checks to, as JUnit XML.
        progress: is told of each stage and of the scenarios that are done.

    A failed validation is a `Report` that has not `passed`, also where the plant crashed: see its
    `plant_fault`. Bad input raises `InputError`. A call that was interrupted resumes when repeated.
    """
    with attempt(source, out or run_folder_of(source), overrides, junit):
        executor = Executor(scheduler, workers)
        request = request_for(source, out, beside_plant(source, overrides, plant))
        findings, report = _validate(request, plant, controller, executor, progress)
        if junit is not None:
            write_junit(junit, request.study.name, findings, _subject(report))
    return report


def _validate(
    request: Request,
    plant: PathLike | None,
    controller: PathLike | None,
    executor: Executor,
    progress: Progress,
) -> tuple[Findings, Report]:
    folder = request.folder
    refuse_foreign_results(folder, inputs_of(request.study))
    with (
        locked(folder) if is_run(folder) else nullcontext(),
        Scratch() as scratch,
        ExitStack() as workers,
    ):
        prepared = prepare(request, scratch.folder("stage"), plant, controller, progress)
        baselines = ready_baselines(prepared.job, executor, scratch)
        dispatcher = workers.enter_context(executor.dispatcher(prepared.job, scratch))
        with populated(request, prepared) as files:
            request = replace(request, study=with_kept_files(request.study, folder))
            dispatcher.journal = journal = Journal(folder, prepared.job)
            findings = _named(conduct(dispatcher, progress), request, prepared, files)
            workers.close()
            others = run_baselines(baselines, executor, scratch, journal, progress)
            findings = replace(findings, baselines=others)
            progress("Writing the report")
            record = write_report(Run(folder, request.study), findings, prepared.given)
            journal.discard()
            return findings, Report(folder, record)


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
    executor, opened = Executor(scheduler, workers), open_run(run)
    request = request_for_run(opened, beside_plant(opened, overrides, plant))
    with Scratch() as scratch:
        prepared = prepare(request, scratch.folder("stage"), plant, controller, progress)
        baselines = ready_baselines(prepared.job, executor, scratch)
        with executor.dispatcher(prepared.job, scratch) as dispatcher:
            findings = conduct(dispatcher, progress)
        others = run_baselines(baselines, executor, scratch, None, progress)
    files = {role: file for role, file in prepared.files.items() if file.exists()}
    return replace(findings, files=files, notes=prepared.notes + findings.notes, baselines=others)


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


def _subject(report: Report) -> dict[str, str]:
    inputs = report._record["tested"]["inputs"]
    hashes = {f"{one['role']}: {one['name']}": f"SHA-256 {one['sha256']}" for one in inputs}
    return hashes | ({"run not validated": report.not_validated} if report.not_validated else {})
