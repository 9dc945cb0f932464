"""What an export says of itself, and reading that back from a file. Free of torch."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neuralpi._checkpoint import Checkpoint
from neuralpi._errors import InputError
from neuralpi._files import PathLike
from neuralpi._law import ControlLaw
from neuralpi._law_storage import flatten_law, rebuild_law
from neuralpi._signals import signals_of
from neuralpi._study.schema import Study
from neuralpi._version import __version__

if TYPE_CHECKING:
    import onnx

LAW = "law"
"""The key under which an ONNX file says how its initializers make up a control law."""

_PLAIN_TEXT = {"generator", "version", "study", "weights_sha256", "kind", "output"}


def describe(study: Study, checkpoint: Checkpoint) -> dict[str, Any]:
    """The keys are in users' files: add to them, but do not change them."""
    law = checkpoint.law
    signals = signals_of(study, law.nodes)
    units = dict.fromkeys(("y", "y_ref"), signals.output_unit)
    units |= dict.fromkeys(("u", "w"), signals.action_unit)
    edges = law.edge_feedback
    return {
        "generator": "neuralpi",
        "version": __version__,
        "study": study.name,
        "seed": study.seed,
        "weights_sha256": weights_sha256(law),
        "episodes": len(checkpoint.losses),
        "finished": checkpoint.finished,
        "kind": study.controller.kind,
        "design": 2 if law.consensus else 1,
        "sample_time": law.sample_time,
        "setpoint": law.setpoint,
        "nodes": law.nodes,
        "edges": edges.graph.edges if edges else 0,
        "names": list(signals.node_names),
        "output": signals.output,
        "units": units | ({"eta": signals.edge_unit} if edges else {}),
        "limits": None if law.limit is None else law.limit.tolist(),
        "edge_limit": edges.limit if edges else None,
    }


def weights_sha256(law: ControlLaw) -> str:
    outline, arrays = flatten_law(law)
    digest = hashlib.sha256(outline.encode())
    for array in arrays.values():
        digest.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()


def as_text(metadata: Mapping[str, Any]) -> dict[str, str]:
    return {k: value if k in _PLAIN_TEXT else json.dumps(value) for k, value in metadata.items()}


def read_metadata(file: PathLike) -> dict[str, Any]:
    """What `describe` wrote into an ONNX file, an FMU or an SSP; empty for another tool's."""
    path = Path(file)
    if path.suffix.lower() in (".fmu", ".ssp") or zipfile.is_zipfile(path):
        texts = _archive_entries(path)
    else:
        texts = {entry.key: entry.value for entry in _load_onnx(path).metadata_props}
    if texts.get("generator") != "neuralpi" or "weights_sha256" not in texts:
        return {}
    metadata: dict[str, Any] = {key: text for key, text in texts.items() if key != LAW}
    for key in metadata.keys() - _PLAIN_TEXT:
        with suppress(ValueError):  # another tool has added a key of its own
            metadata[key] = json.loads(metadata[key])
    return metadata


def read_law(onnx_file: PathLike) -> ControlLaw | None:
    """The law in the file's initializers, or None unless running the file gives that very law.

    So it is None for another tool's file, for one node's, and for a graph that was changed.
    """
    from onnx import numpy_helper

    from export._self_check import check_onnx, probe

    model = _load_onnx(Path(onnx_file))
    texts = {entry.key: entry.value for entry in model.metadata_props}
    if "node" in texts:
        return None
    try:
        stored = json.loads(texts[LAW])
        arrays = {name: np.array(values) for name, values in stored["arrays"].items()}
        arrays |= {each.name: numpy_helper.to_array(each) for each in model.graph.initializer}
        law = rebuild_law(stored["outline"], arrays)
        check_onnx(model.SerializeToString(), probe(law))
    except Exception:  # ONNX Runtime's errors have no narrower base
        return None
    return law


def _load_onnx(path: Path) -> "onnx.ModelProto":
    import onnx
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except OSError as error:
        raise _unreadable(path, error) from None
    except DecodeError:
        model = onnx.ModelProto()
    if not model.HasField("graph"):
        raise InputError(
            f"{path} is damaged, or is no ONNX file. Give a file that `neuralpi export` wrote."
        )
    return model


def _archive_entries(path: Path) -> dict[str, str]:
    from defusedxml.ElementTree import fromstring

    try:
        with zipfile.ZipFile(path) as archive:
            is_system = "SystemStructure.ssd" in archive.namelist()
            text = archive.read("SystemStructure.ssd" if is_system else "modelDescription.xml")
        entries = fromstring(text).iterfind(".//{*}Metadata/{*}Entry")
    except OSError as error:
        raise _unreadable(path, error) from None
    except Exception as error:  # zipfile, zlib and the XML parser each have their own
        raise InputError(f"{path} is damaged, or is no FMU ({error}). Export it again.") from None
    return {entry.get("name", ""): entry.get("value", "") for entry in entries}


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path.")
