"""A script that prints the MAT file on its standard input as JSON, or why it cannot be read.

It runs in a process of its own, because a damaged file can crash SciPy's reader.
"""

import io
import json
import sys
from typing import Any

import numpy as np
import scipy.io


def plain(value: Any) -> Any:
    """A text, a list for a cell array, {"numbers": rows}, {"fields": by name}, or None."""
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names and value.size == 1:
        return {"fields": {name: plain(value.flat[0][name]) for name in value.dtype.names}}
    if value.dtype.kind in "biuf":
        return {"numbers": value.tolist() if value.size else [[]]}
    if value.dtype.kind == "U":
        return "".join(value.flat)
    return [plain(item) for item in value.flat] if value.dtype == object else None


def variables(content: bytes) -> dict[str, Any] | str:
    try:
        loaded = scipy.io.loadmat(io.BytesIO(content))
        return {name: plain(value) for name, value in loaded.items() if not name.startswith("__")}
    except NotImplementedError:
        return "version 7.3 is not read"
    except Exception as error:  # SciPy reports a damaged file in many ways
        return str(error)


if __name__ == "__main__":
    json.dump(variables(sys.stdin.buffer.read()), sys.stdout)
