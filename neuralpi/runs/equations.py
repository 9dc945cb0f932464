"""`equations.safetensors`: the model that a run was trained on, if it came as code."""

from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.analysis.linearized import LinearizedPlant
from neuralpi.common.errors import InputError
from neuralpi.common.files import head, refuse_foreign, write_whole
from neuralpi.runs.layout import EQUATIONS
from neuralpi.runs.packing import DAMAGE, pack, unpack
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.plants.traced import TracedPlant
from neuralpi.systems.system import Port
from neuralpi.tracing.storage import NotStorableError, flatten_trace, rebuild_trace

_FORMAT = 1
_PORTS = "inputs", "outputs", "states"
_SETTINGS = "sample_time", "substeps", "spread", "starts_warm", "note"
_LINEARIZED = (
    "The plant's equations cannot be traced, so the guarantees are those of its linearisation at "
    "the set point of each case."
)


def write_equations(folder: Path, scenarios: ScenarioModel) -> None:
    """Store the trace of the scenarios' plant, or that of its linearisations if it has none."""
    try:
        content = _packed(TracedPlant.of(scenarios.plant))
    except NotStorableError:
        with np.errstate(all="ignore"):
            content = _packed(TracedPlant.of(LinearizedPlant(scenarios), _LINEARIZED))
    refuse_foreign(folder / EQUATIONS, is_equations)
    write_whole(folder / EQUATIONS, content)


def is_equations(file: Path) -> bool:
    """Whether we wrote it. One that is cut short still begins with our header."""
    return b'"__metadata__":{"neuralpi":' in head(file)


def read_equations(folder: Path) -> TracedPlant | None:
    """None for a run that has stored none."""
    if not (path := folder / EQUATIONS).is_file():
        return None
    try:
        header, arrays = unpack(path, _FORMAT)
        found: dict[str, Any] = {key: header[key] for key in _SETTINGS}
        for kind in _PORTS:
            found[kind] = {}
            for k, (name, size, unit, meaning) in enumerate(header[kind]):
                nodes, default = arrays.get(f"{kind}.{k}.nodes"), arrays[f"{kind}.{k}.default"]
                found[kind][name] = Port(size, unit, meaning, nodes, default)
        traces = {name: rebuild_trace(x, arrays, name) for name, x in header["traces"].items()}
        found["spread"] = tuple(found["spread"])
        return TracedPlant(traces=traces, **found)
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged ({error}). Call neuralpi.train again with the same plant, or "
            "remove the file to validate without the guarantees."
        ) from None


def _packed(plant: TracedPlant) -> bytes:
    header: dict[str, Any] = {key: getattr(plant, key) for key in _SETTINGS}
    header |= {"format": _FORMAT, "traces": {}}
    arrays: dict[str, Any] = {}
    for name, trace in plant.traces.items():
        header["traces"][name], own = flatten_trace(trace, name)
        arrays |= own
    for kind in _PORTS:
        ports = getattr(plant, kind)
        header[kind] = [[name, int(x.size), x.unit, x.meaning] for name, x in ports.items()]
        for k, port in enumerate(ports.values()):
            arrays[f"{kind}.{k}.default"] = np.full(port.size, port.default, dtype=np.float64)
            arrays |= {} if port.nodes is None else {f"{kind}.{k}.nodes": port.nodes}
    return pack(header, arrays)
