"""Named arrays and a JSON header in one safetensors file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from neuralpi.common.errors import InputError

DAMAGE = safetensors.SafetensorError, OSError, LookupError, TypeError, ValueError
"""What reading a damaged file, or making sense of it, may raise."""


def pack(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    packed = {name: np.array(array, order="C") for name, array in arrays.items()}
    return safetensors.numpy.save(packed, {"neuralpi": json.dumps(header)})


def unpack(path: Path, known_format: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    with safetensors.safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["neuralpi"])
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if header["format"] != known_format:
        raise InputError(f"{path} has format {header['format']}. Upgrade neuralpi to open it.")
    return header, arrays
