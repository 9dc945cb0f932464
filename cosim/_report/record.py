"""What `report.json` holds. The page takes its figures from the same record."""

import json
import math
import platform
from collections.abc import Iterable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

from cosim._report.baselines import paired
from cosim._verdict import BaselineFindings, Check, Findings
from neuralpi.analysis import CAVEAT, Guarantee
from neuralpi.common.files import file_sha256
from neuralpi.common.version import __version__
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, STUDY, Run

FORMAT = 1
_LIBRARIES = ("numpy", "scipy", "torch", "onnx", "onnxruntime", "fmpy", "pymoca")


def record_of(run: Run, findings: Findings, guarantees: Iterable[Guarantee]) -> dict[str, Any]:
    """It has no date and no path, so that the same run gives the same record anywhere."""
    files = {"study": run.path / STUDY, "checkpoint": run.path / CHECKPOINT} | findings.files
    return {
        "format": FORMAT,
        "name": run.study.name,
        **_verdict(findings),
        "plant_fault": findings.plant_fault,
        "tested": {
            "plant": findings.plant_model,
            "master": findings.master,
            "fmpy_replay": findings.fmpy_replay and without_nan(asdict(findings.fmpy_replay)),
            "stimuli": [without_nan(asdict(one)) for one in findings.applied],
        },
        "cases": without_nan(findings.cases),
        "variables": dict(zip(findings.variables.names, findings.variables.units, strict=True)),
        "notes": list(findings.notes),
        "without_controller": next(
            (_verdict(one.findings) for one in findings.baselines if one.kind == "none"), None
        ),
        "baselines": [_baseline(findings, one) for one in findings.baselines],
        "guarantees": [without_nan(asdict(one)) for one in guarantees],
        "guarantees_caveat": CAVEAT,
        "provenance": provenance(run.study.seed, files) | {"trained_on": _device_of(run)},
    }


def _device_of(run: Run) -> str | None:
    file = run.path / CHECKPOINT
    return (read_checkpoint(file).device or None) if file.is_file() else None


def record_bytes(record: dict[str, Any]) -> bytes:
    text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return text.encode(errors="replace")


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(entry) for entry in value]
    return finite(value) if isinstance(value, float) else value


def finite(value: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def _verdict(findings: Findings) -> dict[str, Any]:
    share, low, high = map(finite, findings.pass_rate)
    return {
        "passed": bool(findings.passed),
        "checks": [_check(check) for check in findings.checks],
        "scenarios": len(findings.scenarios),
        "pass_rate": {"value": share, "low": low, "high": high, "confidence": 0.95},
        "traced_scenario": int(findings.worst.number) if findings.worst else None,
    }


def _baseline(ours: Findings, one: BaselineFindings) -> dict[str, Any]:
    verdict = _verdict(one.findings)
    return {
        "name": one.name,
        "kind": one.kind,
        "description": one.description,
        **verdict,
        "checks": [check | {"advice": ""} for check in verdict["checks"]],
        "distinct_scenarios": max(map(len, ours.figures.values()), default=0),
        "paired": without_nan(paired(ours, one.findings)),
        "notes": list(one.findings.notes),
    }


def _check(check: Check) -> dict[str, Any]:
    value, limit = finite(check.value), finite(check.limit)
    margin = None
    if value is not None and limit is not None:
        margin = finite(limit - value if check.bound == "at most" else value - limit)
    return {
        "name": check.name,
        "passed": bool(check.passed),
        "value": value,
        "limit": limit,
        "bound": check.bound,
        "margin": margin,
        "unit": check.unit,
        "meaning": check.meaning,
        "worst_scenario": None if check.worst_scenario is None else int(check.worst_scenario),
        "advice": "" if check.passed else check.advice,
        "required": check.required,
        "range": list(check.range) if check.range else None,
        "worst_case": check.worst_case,
        "worst_entry": check.worst_entry,
        "share": dict(zip(("min", "value", "low"), check.share, strict=True))
        if check.share
        else None,
    }


def provenance(seed: int, files: dict[str, Path]) -> dict[str, Any]:
    return {
        "seed": seed,
        "versions": _versions(),
        "platform": f"{platform.system()} {platform.machine()}",
        "files": {
            role: {"name": file.name, "sha256": file_sha256(file)}
            for role, file in files.items()
            if file.is_file()
        },
    }


def _versions() -> dict[str, str]:
    found = {"neuralpi": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue  # a machine that only validates needs no torch
    return found
