"""A control law as named arrays and a JSON outline, for checkpoints and ONNX files."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from neuralpi.systems.functions import Curve, DenseNetwork, FixedFunction
from neuralpi.common.graphs import Graph
from neuralpi.systems.law import Consensus, ControlLaw, EdgeFeedback

# These names, and those of their fields, are in users' files: they must not change.
_PARTS = {
    part.__name__: part
    for part in (ControlLaw, Consensus, EdgeFeedback, Curve, DenseNetwork, FixedFunction, Graph)
}


def flatten_law(law: ControlLaw) -> tuple[str, dict[str, Any]]:
    """The outline, and the arrays that it names, such as `law.p.slopes`."""
    arrays: dict[str, Any] = {}

    def outline(part: Any, name: str) -> Any:
        if is_dataclass(part):
            inside = {
                f.name: outline(getattr(part, f.name), f"{name}.{f.name}") for f in fields(part)
            }
            return {"type": type(part).__name__} | inside
        if isinstance(part, tuple):
            return [outline(entry, f"{name}.{index}") for index, entry in enumerate(part)]
        if getattr(part, "ndim", 0):
            arrays[name] = part
            return {"array": name}
        return part

    return json.dumps(outline(law, "law")), arrays


def rebuild_law(outline: str, arrays: Mapping[str, Any]) -> ControlLaw:
    def build(part: Any) -> Any:
        if isinstance(part, list):
            return tuple(map(build, part))
        if not isinstance(part, dict):
            return part
        if "array" in part:
            return arrays[part["array"]]
        return _PARTS[part["type"]](**{k: build(v) for k, v in part.items() if k != "type"})

    return build(json.loads(outline))


def map_arrays(law: ControlLaw, convert: Callable[[Any], Any]) -> ControlLaw:
    """The same law with each array converted, as from NumPy to a tensor."""
    outline, arrays = flatten_law(law)
    return rebuild_law(outline, {name: convert(array) for name, array in arrays.items()})
