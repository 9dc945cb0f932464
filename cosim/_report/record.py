"""What `report.json` holds. The page takes its figures from the same record."""

import json
import math
import platform
from collections.abc import Iterable
from importlib import metadata
from typing import Any

from cosim._verdict import Check, Findings
from neuralpi._files import file_sha256
from neuralpi._run import CHECKPOINT, STUDY, Run
from neuralpi._version import __version__

FORMAT = 1
CAVEAT = (
    "The theorems are for continuous time and unlimited actions: they cover neither sampling nor "
    "saturation, and they need damping above zero at every node."
)
_LIBRARIES = ("numpy", "scipy", "torch", "onnx", "onnxruntime", "fmpy", "pymoca", "casadi")


def record_of(run: Run, findings: Findings, guarantees: Iterable[Any]) -> dict[str, Any]:
    """It has no date and no path, so that the same run gives the same record anywhere."""
    return {
        "format": FORMAT,
        "name": run.study.name,
        **_verdict(findings),
        "notes": list(findings.notes),
        "without_controller": _verdict(findings.baseline) if findings.baseline else None,
        "guarantees": [
            {"name": one.name, "status": one.status, "detail": one.detail} for one in guarantees
        ],
        "guarantees_caveat": CAVEAT,
        "provenance": _provenance(run, findings),
    }


def strict_json(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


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
    }


def _provenance(run: Run, findings: Findings) -> dict[str, Any]:
    files = {"study": run.path / STUDY, "checkpoint": run.path / CHECKPOINT} | findings.files
    return {
        "seed": run.study.seed,
        "versions": versions(),
        "platform": f"{platform.system()} {platform.machine()}",
        "files": {
            role: {"name": file.name, "sha256": file_sha256(file)}
            for role, file in files.items()
            if file.is_file()
        },
    }


def versions() -> dict[str, str]:
    found = {"neuralpi": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue  # a machine that only validates needs no torch
    return found
