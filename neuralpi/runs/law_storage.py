"""A control law as named arrays and a JSON outline, for checkpoints and ONNX files."""

import json
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.systems.functions import Curve, DenseNetwork, FixedFunction
from neuralpi.systems.law import Consensus, ControlLaw, Derivative, EdgeFeedback, SetpointFilter

_VERSIONS: dict[int, dict[str, tuple[Any, str]]] = {
    1: {
        "ControlLaw": (ControlLaw, "nodes sample_time setpoint p r limit consensus edge_feedback"),
        "Consensus": (Consensus, "links gain scale power phi"),
        "EdgeFeedback": (EdgeFeedback, "graph rest psi limit"),
        "Curve": (Curve, "knots slopes"),
        "DenseNetwork": (DenseNetwork, "weights biases"),
        "FixedFunction": (FixedFunction, "name"),
        "Graph": (Graph, "nodes heads tails"),
    }
}
"""The tags and keys in users' files, with the class that reads each. They must not change."""
_VERSIONS[2] = _VERSIONS[1] | {
    "ControlLaw": (
        ControlLaw,
        f"{_VERSIONS[1]['ControlLaw'][1]} lower upper rate_limit dead_band derivative "
        "measurement_pace setpoint_filter integrates initial_action acts",
    ),
    "Derivative": (Derivative, "q pace"),
    "SetpointFilter": (SetpointFilter, "direct pace"),
}


def _oldest_version(law: ControlLaw) -> int:
    """That which can hold the law, so that a stored law keeps its outline and its hash."""
    defaults = {field.name: field.default for field in fields(law)}
    used = {name for name, x in defaults.items() if x is MISSING or getattr(law, name) is not x}
    return next(v for v, tags in _VERSIONS.items() if used <= set(tags["ControlLaw"][1].split()))


def flatten_law(law: ControlLaw) -> tuple[str, dict[str, Any]]:
    """The outline, and the arrays that it names, such as `law.p.slopes`."""
    arrays: dict[str, Any] = {}
    version = _oldest_version(law)
    tags = {kind: (tag, keys.split()) for tag, (kind, keys) in _VERSIONS[version].items()}

    def outline(part: Any, name: str) -> Any:
        if type(part) in tags:
            tag, keys = tags[type(part)]
            return {"type": tag} | {k: outline(getattr(part, k), f"{name}.{k}") for k in keys}
        if isinstance(part, tuple):
            return [outline(entry, f"{name}.{index}") for index, entry in enumerate(part)]
        if getattr(part, "ndim", 0):
            arrays[name] = part
            return {"array": name}
        return part

    return json.dumps(outline(law, "law") | ({"version": version} if version > 1 else {})), arrays


def rebuild_law(outline: str, arrays: Mapping[str, Any]) -> ControlLaw:
    whole = json.loads(outline)
    if (version := whole.get("version", 1)) not in _VERSIONS:
        raise InputError(f"The controller is stored in version {version}. Upgrade neuralpi.")

    def build(part: Any) -> Any:
        if isinstance(part, list):
            return tuple(map(build, part))
        if not isinstance(part, dict):
            return part
        if "array" in part:
            return arrays[part["array"]]
        kind, keys = _VERSIONS[version][part["type"]]
        return kind(**{key: build(part[key]) for key in keys.split()})

    return build(whole)
