"""Whether a run's report speaks of the files that are there now, and of the run's own."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from neuralpi.common.errors import InputError
from neuralpi.common.files import file_sha256
from neuralpi.runs.folder import open_run
from neuralpi.runs.layout import (
    CHECKPOINT,
    CONTROLLER_ONNX,
    INPUTS,
    JOURNAL_PREFIX,
    PLANT_FMU,
    REPORT_HTML,
    REPORT_JSON,
    STUDY,
    SUPERSEDED,
)
from neuralpi.runs.lock import settle
from neuralpi.runs.results import page_contradicts_record, stored_record
from neuralpi.study.identity import files_by_key, study_sha256


@dataclass(frozen=True)
class Verdict:
    state: Literal["passed", "failed", "not validated"]
    reason: str | None = None
    """Why it is not validated."""

    def __str__(self) -> str:
        return f"{self.state}: {self.reason}" if self.reason else self.state


def verdict_on_run(folder: Path) -> Verdict:
    """On the controller that `export` writes, with the run's own study and plant."""
    return _verdict(folder, None)


def verdict_on_file(folder: Path, file: Path) -> Verdict:
    """On a controller's file that does not hold the run's weights, by the report in `folder`."""
    return _verdict(folder, file)


def why_outdated(folder: Path, record: dict[str, Any]) -> str | None:
    """Which of the validated files has changed since. One that is missing misleads nobody."""
    if page_contradicts_record(folder):
        return f"{REPORT_JSON} has changed, or {REPORT_HTML} is from another validation."
    subject = _subject(folder, record)
    for name, digest in subject["run_files"].items():
        if (folder / name).is_file() and file_sha256(folder / name) != digest:
            return f"{name} has changed since the report was written."
    if "stored_study_sha256" not in subject or not (folder / STUDY).is_file():
        return None
    try:
        is_same = study_sha256(open_run(folder).study) == subject["stored_study_sha256"]
    except InputError:
        is_same = False
    return None if is_same else f"{STUDY}, or a file that it names, has changed since the report."


def why_not_the_runs(folder: Path, record: dict[str, Any]) -> str | None:
    return " ".join(_doubts(folder, record, _subject(folder, record)["not_the_runs"])) or None


def _verdict(folder: Path, file: Path | None) -> Verdict:
    settle(folder)
    if (record := stored_record(folder)) is None:
        return Verdict("not validated", _why_no_report(folder))
    others = dict(_subject(folder, record)["not_the_runs"])
    if file:
        others.pop("controller", None)
        if file_sha256(file) != record["provenance"]["files"].get("controller", {}).get("sha256"):
            others = {"controller": "The report is for a controller with other weights."}
    if reason := " ".join(_doubts(folder, record, others)):
        return Verdict("not validated", reason)
    if record.get("plant_fault"):
        return Verdict("not validated", f"The plant itself failed. {record['plant_fault']}")
    return Verdict("passed" if record["passed"] else "failed")


def _doubts(folder: Path, record: dict[str, Any], others: dict[str, str]) -> Iterator[str]:
    if outdated := why_outdated(folder, record):
        yield outdated
    elif any(folder.glob(f"{JOURNAL_PREFIX}*")):
        yield "A later validation has not finished."
    else:
        yield from others.values()


def _why_no_report(folder: Path) -> str:
    if (folder / REPORT_JSON).exists():
        return f"{REPORT_JSON} cannot be read."
    if (folder / SUPERSEDED / REPORT_JSON).exists():
        return f"The report moved to {SUPERSEDED}/ when the run changed or a later attempt failed."
    return "There is no report."


def _subject(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    return record.get("subject") or _subject_of_first_release(folder, record)


def _subject_of_first_release(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """Its reports hold the hashes of files, and it copied each file that was given to `inputs`."""
    files, notes = record["provenance"]["files"], " ".join(record["notes"])
    own = {CHECKPOINT: None} | {
        name: files[role]["sha256"]
        for role, name in (("study", STUDY), ("checkpoint", CHECKPOINT))
        if role in files
    }
    others = {}
    for role, name in (("controller", CONTROLLER_ONNX), ("plant", PLANT_FMU)):
        if not (file := files.get(role)):
            continue
        copy = Path(INPUTS, file["sha256"][:12], file["name"])
        if role == "plant" and _is_named(folder, copy):
            own[copy.as_posix()] = file["sha256"]
        elif (folder / name).is_file() and file_sha256(folder / name) == file["sha256"]:
            own[name] = file["sha256"]
        elif file["name"] != name or (folder / copy).exists():
            others[role] = f"The report is for the {role} {file['name']}, not the run's own."
        else:
            own[name] = file["sha256"]
    if "was not exported from" in notes:
        others["controller"] = f"The report is for other weights than those of {CHECKPOINT}."
    if "Set for this validation only" in notes:
        others["study"] = f"The report is for other keys than those of {STUDY}."
    return {"run_files": own, "not_the_runs": others}


def _is_named(folder: Path, file: Path) -> bool:
    try:
        return (folder / file).absolute() in files_by_key(open_run(folder).study).values()
    except InputError:
        return False
