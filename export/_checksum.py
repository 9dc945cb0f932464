"""A checksum inside an export whose weights cannot be read, which shows any later edit."""

import hashlib
import io
import math
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fmu_models.reading.archive import open_archive
from fmu_models.shell.pack import archive_bytes

if TYPE_CHECKING:
    import onnx

IN_ARCHIVE = "extra/org.neuralpi/sha256.txt"
"""FMI and SSP leave `extra` to tools."""
IN_ONNX = "graph_sha256"


def with_checksum(archive: bytes) -> bytes:
    """It covers the entries, so packing them anew with another tool changes nothing."""
    with zipfile.ZipFile(io.BytesIO(archive)) as zipped:
        files = {name: zipped.read(name) for name in zipped.namelist()}
    return archive_bytes(files | {IN_ARCHIVE: _of_entries(files, files.__getitem__)})


def archive_was_edited(file: Path) -> bool:
    with open_archive(file, max_mb=math.inf) as archive:
        if IN_ARCHIVE not in archive.entries:
            return False
        return archive.read(IN_ARCHIVE, 100).strip() != _of_entries(archive.entries, archive.read)


def graph_sha256(model: "onnx.ModelProto") -> str:
    return hashlib.sha256(model.graph.SerializeToString()).hexdigest()


def graph_was_edited(model: "onnx.ModelProto") -> bool:
    stated = [entry.value for entry in model.metadata_props if entry.key == IN_ONNX]
    return bool(stated) and stated != [graph_sha256(model)]


def _of_entries(names: Iterable[str], read: Callable[[str], bytes]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(set(names) - {IN_ARCHIVE}):
        digest.update(name.encode() + b"\0" + hashlib.sha256(read(name)).digest())
    return digest.hexdigest().encode()
