"""How an export's metadata is stored, and reading it back from a file. Free of torch."""

import hashlib
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from export._checksum import IN_ONNX, archive_was_edited, graph_was_edited
from fmu_models.reading.archive import open_archive
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, file_sha256
from neuralpi.common.text import read_text
from neuralpi.runs.law_storage import flatten_law, rebuild_law
from neuralpi.runs.layout import CONTROLLER_ONNX, INPUTS
from neuralpi.systems.law import ControlLaw

if TYPE_CHECKING:
    import onnx

LAW = "law"
"""The key under which an ONNX file says how its initializers make up a control law."""

SYSTEM = "SystemStructure.ssd"

_IN_MODELICA = "\n// neuralpi: "
_PLAIN_TEXT = {"generator", "version", "study", "weights_sha256", "kind", "output"}


def weights_sha256(law: ControlLaw) -> str:
    outline, arrays = flatten_law(law)
    digest = hashlib.sha256(outline.encode())
    for array in arrays.values():
        digest.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()


def as_text(metadata: Mapping[str, Any]) -> dict[str, str]:
    return {k: value if k in _PLAIN_TEXT else json.dumps(value) for k, value in metadata.items()}


def read_metadata(file: PathLike) -> dict[str, Any]:
    """What `describe` wrote into an ONNX file, an FMU, an SSP or Modelica; else nothing."""
    path = Path(file)
    if path.suffix.lower() in (".fmu", ".ssp") or zipfile.is_zipfile(path):
        texts = _archive_entries(path)
    elif _is_modelica(path):
        texts = _modelica_entries(path)
    else:
        texts = {entry.key: entry.value for entry in _load_onnx(path).metadata_props}
    if texts.get("generator") != "neuralpi" or "weights_sha256" not in texts:
        return {}
    metadata: dict[str, Any] = {k: text for k, text in texts.items() if k not in (LAW, IN_ONNX)}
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


def is_export(file: Path) -> bool:
    """Whether `export` wrote the file, and nobody has changed what it computes."""
    metadata = read_metadata(file)
    if metadata and _is_joint_onnx(file, metadata):
        return read_law(file) is not None
    return bool(metadata) and not _fails_checksum(file)


def was_given(file: Path) -> bool:
    """Whether a run's `controller.onnx` came with `--controller`, which left a copy in `inputs`."""
    if file.name != CONTROLLER_ONNX or not file.is_file():
        return False
    copy = file.parent / INPUTS / file_sha256(file)[:12]
    return copy.exists() and read_metadata(file).get("finished", True)


def holds_weights(file: Path, law: ControlLaw) -> bool:
    """Where the weights cannot be read, the word of a file that nobody has edited is taken."""
    metadata = read_metadata(file)
    if metadata.get("weights_sha256") != (wanted := weights_sha256(law)):
        return False
    if not _is_joint_onnx(file, metadata):
        return not _fails_checksum(file)
    return (found := read_law(file)) is not None and weights_sha256(found) == wanted


def other_exports(folder: Path, law: ControlLaw) -> Iterator[str]:
    """The names of the controllers in a run folder that do not hold its weights."""
    patterns = ("controller*.*", "Controller*.mo", "system*.ssp", "nodes-*/node_*.*")
    named = set()
    for file in sorted(file for pattern in patterns for file in folder.glob(pattern)):
        name = file.relative_to(folder).parts[0]
        with suppress(InputError):
            if name not in named and not holds_weights(file, law):
                named.add(name)
                yield name


def _fails_checksum(file: Path) -> bool:
    """Release 0.1.0 wrote none. A Modelica file that fails its own has no metadata."""
    if zipfile.is_zipfile(file):
        return archive_was_edited(file)
    return not _is_modelica(file) and graph_was_edited(_load_onnx(file))


def _is_joint_onnx(file: Path, metadata: Mapping[str, Any]) -> bool:
    return not (zipfile.is_zipfile(file) or _is_modelica(file) or "node" in metadata)


def _is_modelica(file: Path) -> bool:
    return file.suffix.lower() == ".mo"


def with_metadata(modelica: str, metadata: Mapping[str, Any]) -> str:
    """The text with a last comment, which holds the metadata and shows any later edit."""
    text = f"{modelica}{_IN_MODELICA}{json.dumps(as_text(metadata))}"
    return f"{text} {_checksum(text)}\n"


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _modelica_entries(path: Path) -> dict[str, str]:
    text, _, checksum = read_text(path).rstrip().rpartition(" ")
    return json.loads(text.rpartition(_IN_MODELICA)[2]) if checksum == _checksum(text) else {}


def _load_onnx(path: Path) -> "onnx.ModelProto":
    import onnx
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except DecodeError:
        model = onnx.ModelProto()
    if not model.HasField("graph"):
        raise InputError(
            f"{path} is damaged, or is no ONNX file. Give a file that `neuralpi export` wrote."
        )
    return model


def _archive_entries(path: Path) -> dict[str, str]:
    from fmu_models.reading.document import DESCRIPTION, parse_xml

    with open_archive(path, max_mb=math.inf) as archive:  # nothing is unpacked
        root = parse_xml(archive, SYSTEM if SYSTEM in archive.entries else DESCRIPTION, [])
    entries = root.iterfind(".//{*}Metadata/{*}Entry")
    return {entry.get("name", ""): entry.get("value", "") for entry in entries}
