"""Exactly what a verdict is about: `neuralpi.runs.verdict` holds a folder against this record."""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from cosim._report.controller import KnownController
from export.metadata import other_exports
from neuralpi.common.files import file_sha256
from neuralpi.runs.folder import Run, open_run
from neuralpi.runs.layout import CHECKPOINT, STUDY
from neuralpi.study.identity import content_sha256, differences, files_by_key, study_sha256
from neuralpi.study.schema import Study


def subject_of(
    run: Run,
    files: Mapping[str, Path],
    given: Collection[str],
    controller: KnownController,
    tables: Mapping[str, bytes],
) -> dict[str, Any]:
    """`run.study` is the study as it was run, and `given` the roles whose file the caller named."""
    stored, others = open_run(run.path).study, {}
    if (file := files.get("controller")) and not controller.is_the_runs:
        others["controller"] = (
            f"The report is for the controller {_named(file)}, not for the run's weights."
        )
    # A study's own FMU may also have been built anew while the campaign ran.
    may_differ = "plant" in given or (stored.validation.plant or stored.plant).kind == "fmu"
    if may_differ and "plant" in files and not _is_plant_of(stored, files["plant"]):
        others["plant"] = f"The report is for the plant {_named(files['plant'])}, not the study's."
    # Either master judges the same study.
    if keys := [key for key in differences(stored, run.study) if key != "validation.master"]:
        listed = ", ".join(keys[:5]) + ", ..." * (len(keys) > 5)
        others["study"] = f"The report is for other values than {STUDY} has of {listed}."
    own = [run.path / CHECKPOINT, *(file for file in files.values() if file.parent == run.path)]
    return {
        "study_sha256": study_sha256(run.study),
        "stored_study_sha256": study_sha256(stored),
        "run_files": {file.name: file_sha256(file) if file.is_file() else None for file in own},
        "tables": {name: hashlib.sha256(content).hexdigest() for name, content in tables.items()},
        "not_the_runs": others,
    }


def old_exports(run: Run, controller: KnownController) -> list[str]:
    """A note on files beside the report that could be shipped in the belief that it is theirs."""
    if not (controller.is_the_runs and controller.law):
        return []
    names = list(other_exports(run.path, controller.law))
    return [
        f"The verdict is not on {', '.join(names)} in the run folder, whose weights are other "
        "ones. Export again before you ship."
    ] * bool(names)


def origin_of(run: Run, files: Mapping[str, Path]) -> dict[str, Any]:
    """For the report's account of what was tested."""
    origin = run.study.origin
    return {
        "overrides": [one.model_dump() for one in origin.overrides],
        "assumptions": origin.assumptions,
        "inputs": list(_inputs(run, files)),
    }


def _inputs(run: Run, files: Mapping[str, Path]) -> Iterator[dict[str, str]]:
    used = {**files, "study": run.path / STUDY} | files_by_key(run.study)
    found = [(role, file.name, content_sha256(file)) for role, file in used.items()]
    found += [("source of the study", one.name, one.sha256) for one in run.study.origin.files]
    seen = set()
    for role, name, digest in found:
        if digest not in seen:
            yield {"role": role, "name": name, "sha256": digest}
        seen.add(digest)


def _is_plant_of(study: Study, file: Path) -> bool:
    from fmu_models.plants import is_plant_of

    named = getattr(study.validation.plant or study.plant, "file", None)
    if named:
        return file_sha256(named) == file_sha256(file)
    return study.validation.plant is None and is_plant_of(study, file)


def _named(file: Path) -> str:
    return f"{file.name} (SHA-256 {file_sha256(file)[:12]}…)"
