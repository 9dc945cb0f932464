"""What an FMU, an exported controller or a run holds, as JSON can carry it."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from export.metadata import holds_weights, is_export, other_exports, read_metadata, weights_sha256
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import open_run
from neuralpi.runs.layout import CHECKPOINT, REPORT_JSON, STUDY
from neuralpi.runs.verdict import Verdict, verdict_on_file, verdict_on_run


def describe(file: PathLike) -> dict[str, Any]:
    """What `neuralpi inspect --json` prints. No compiled code of the file is run.

    For a run or an exported controller, `verdict` is "passed", "failed" or "not validated", and
    `reason` says why it is the last.

    Args:
        file: an FMU, an ONNX, SSP or exported Modelica file, or a run folder.
    """
    path = Path(file)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        return _run(path)
    describers = {".fmu": _fmu, ".onnx": _onnx, ".ssp": _ssp, ".mo": _modelica}
    if describer := describers.get(path.suffix.lower()):
        return describer(path)
    raise InputError(f"{path}: not a kind of file known here. Give a .fmu, .onnx, .ssp or a run.")


def _fmu(path: Path) -> dict[str, Any]:
    from cosim.commands import describe_fmu

    contents = describe_fmu(path)
    contents["variables"].sort(key=lambda one: one["causality"] not in ("input", "output"))
    return {"type": "fmu"} | contents | _provenance(path)


def _ssp(path: Path) -> dict[str, Any]:
    return {"type": "ssp"} | _provenance(path)


def _modelica(path: Path) -> dict[str, Any]:
    if provenance := _provenance(path):
        return {"type": "modelica"} | provenance
    raise InputError(
        f"{path} is no controller as `neuralpi export` wrote it. To see a model's variables, "
        "inspect the FMU that `neuralpi build-fmu` makes of it."
    )


def _provenance(path: Path) -> dict[str, Any]:
    if metadata := read_metadata(path):
        return {"controller": metadata} | _stated(verdict_on_export(path))
    return {}


def verdict_on_export(file: Path) -> Verdict:
    """By the report of the run folder that the file lies in."""
    folders = [file.parent, *list(file.absolute().parents)[1:3]]  # also `nodes-…` and `inputs/…`
    folder = next((folder for folder in folders if (folder / STUDY).is_file()), None)
    if folder is None:
        return Verdict(
            "not validated", "No run is beside this file. Inspect the run that it is from."
        )
    with suppress(InputError):
        if holds_weights(file, read_checkpoint(folder / CHECKPOINT).law):
            return verdict_on_run(folder)
    verdict = verdict_on_file(folder, file)
    if verdict.reason and not is_export(file):
        return Verdict(verdict.state, "The file was changed after it was exported. Validate it.")
    return verdict


def _stated(verdict: Verdict) -> dict[str, Any]:
    return {"verdict": verdict.state} | ({"reason": verdict.reason} if verdict.reason else {})


def _onnx(path: Path) -> dict[str, Any]:
    import onnx

    def ports(values: Any) -> list[dict[str, Any]]:
        return [
            {
                "name": value.name,
                "type": onnx.TensorProto.DataType.Name(value.type.tensor_type.elem_type).lower(),
                "shape": [d.dim_param or d.dim_value for d in value.type.tensor_type.shape.dim],
            }
            for value in values
        ]

    provenance = _provenance(path)
    model = onnx.load(path, load_external_data=False)
    return {
        "type": "onnx",
        "ir_version": model.ir_version,
        "opsets": {entry.domain or "ai.onnx": entry.version for entry in model.opset_import},
        "inputs": ports(model.graph.input),
        "outputs": ports(model.graph.output),
    } | provenance


def _run(folder: Path) -> dict[str, Any]:
    study, verdict = open_run(folder).study, verdict_on_run(folder)
    contents: dict[str, Any] = {
        "type": "run",
        "study": study.name,
        "seed": study.seed,
        "plant": study.plant.kind,
        "controller": {"kind": study.controller.kind, "design": study.controller.design},
        "files": sorted(file.name for file in folder.iterdir() if not file.name.startswith(".")),
    }
    if (folder / CHECKPOINT).is_file():
        saved = read_checkpoint(folder / CHECKPOINT)
        contents["controller"] |= {
            "nodes": saved.law.nodes,
            "weights_sha256": weights_sha256(saved.law),
            "finished": saved.finished,
            "episodes": len(saved.losses),
            "last_loss": float(saved.losses[-1]) if len(saved.losses) else None,
        }
        if others := list(other_exports(folder, saved.law)):
            contents["exports_of_other_weights"] = others
    if (folder / REPORT_JSON).is_file():
        from cosim import open_report

        report = open_report(folder)
        checks = report.checks[["passed", "value", "limit", "unit"]].reset_index()
        as_json = checks.to_json(orient="records", double_precision=15)
        contents |= {"passed": verdict.state == "passed", "checks": json.loads(as_json)}
    return contents | _stated(verdict)
