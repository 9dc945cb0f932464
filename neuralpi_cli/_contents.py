"""What an FMU, an exported controller or a run holds, as JSON can carry it."""

import json
from pathlib import Path
from typing import Any

from export.metadata import read_metadata, weights_sha256
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, REPORT_JSON, open_run


def describe(file: PathLike) -> dict[str, Any]:
    """What `neuralpi inspect --json` prints. No code of the file is run."""
    path = Path(file)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        return _run(path)
    describers = {".fmu": _fmu, ".onnx": _onnx, ".ssp": _ssp}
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


def _provenance(path: Path) -> dict[str, Any]:
    return {"controller": metadata} if (metadata := read_metadata(path)) else {}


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
    study = open_run(folder).study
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
    if (folder / REPORT_JSON).is_file():
        from cosim import open_report

        report = open_report(folder)
        checks = report.checks[["passed", "value", "limit", "unit"]].reset_index()
        as_json = checks.to_json(orient="records", double_precision=15)
        contents |= {"passed": report.passed, "checks": json.loads(as_json)}
    return contents
