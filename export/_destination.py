"""Where an export goes, and what it must not overwrite."""

import json
from pathlib import Path

from export._nodes import MANIFEST
from export.metadata import holds_weights, is_export, was_given
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, is_foreign, refuse_foreign
from neuralpi.runs.folder import CONTROLLER_FMU, CONTROLLER_ONNX, PLANT_FMU, Run, trained_law

DEFAULT_NAMES = {
    "onnx": CONTROLLER_ONNX,
    "fmu2": CONTROLLER_FMU,
    "fmu3": "controller-fmi3.fmu",
    "ssp": "system.ssp",
    "modelica": "Controller.mo",
}


def suffix(format: str) -> str:
    return Path(DEFAULT_NAMES[format]).suffix


def destination(run: Run, out: PathLike | None, format: str, per_node: bool) -> Path:
    if per_node and format != "ssp":
        return _folder(run.path / f"nodes-{format}" if out is None else Path(out))
    name = "system-per-node.ssp" if per_node else DEFAULT_NAMES[format]
    path = run.path if out is None else Path(out)
    if path.is_dir() or str(out).endswith(("/", "\\")):
        path /= name
    if path.suffix.lower() != suffix(format):
        raise InputError(
            f"{path} does not end in {suffix(format)}, as a file of the format {format} must. "
            "Change --out, or choose another --format."
        )
    target, folder = path.resolve(), run.path.resolve()
    if target == folder / PLANT_FMU or folder / "inputs" in target.parents:
        raise InputError(f"{path} is where the run keeps its plant. Choose another --out.")
    refuse_foreign(path, is_export)
    if was_given(path) and not holds_weights(path, trained_law(run)):
        raise InputError(
            f"{path} was given with --controller, and has other weights than the run. "
            "Move it away, or choose another --out."
        )
    return path


def _folder(path: Path) -> Path:
    if path.is_file() or (not path.is_dir() and path.suffix.lower() in map(suffix, DEFAULT_NAMES)):
        raise InputError(
            f"{path} names a file, but --per-node writes a folder of them. Give --out a folder."
        )
    if is_foreign(path / MANIFEST, _is_our_manifest):
        raise InputError(f"{path} holds a {MANIFEST} of something else. Choose another --out.")
    return path


def _is_our_manifest(path: Path) -> bool:
    try:
        return json.loads(path.read_bytes())["controller"]["generator"] == "neuralpi"
    except (OSError, ValueError, KeyError, TypeError):
        return False
