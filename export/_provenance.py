"""What an export says of itself: where it comes from, and what its signals are."""

import math
from typing import Any

import numpy as np

from export._terminals import mapped_ports, terminals
from export.metadata import weights_sha256
from fmu_models.reading.description import read_description
from fmu_models.reading.names import Selection
from fmu_models.reading.settings import resolve_settings
from fmu_models.study_models import as_fmu
from neuralpi.common.errors import InputError
from neuralpi.common.version import __version__
from neuralpi.runs.checkpoint import Checkpoint
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study
from neuralpi.systems.signals import signals_of


def describe(study: Study, checkpoint: Checkpoint) -> dict[str, Any]:
    """The keys are in users' files: add to them, but do not change them."""
    law, feedback = checkpoint.law, checkpoint.law.edge_feedback
    signals, edges = signals_of(study, law.nodes), feedback.graph.edges if feedback else 0
    names = list(signals.node_names)
    units = {"y": signals.output_unit, "u": signals.action_unit, "eta": signals.edge_unit}
    if ports := _ports_of_own_fmu(study, law.nodes, edges):
        names = [element.name for element in ports["y"].elements]
        units = {port: found.unit for port, found in ports.items()}
    wiring = {port: [one._asdict() for one in terminals(found)] for port, found in ports.items()}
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
        "setpoint": np.asarray(law.setpoint).tolist(),
        "nodes": law.nodes,
        "edges": edges,
        "names": names,
        "output": signals.output,
        "units": {"y": units["y"], "y_ref": units["y"], "u": units["u"], "w": units["u"]}
        | ({"eta": units["eta"]} if edges else {}),
        "limits": None if law.limit is None else law.limit.tolist(),
        "edge_limit": feedback.limit if feedback else None,
        **({"wiring": wiring} if wiring else {}),
        **({"states": list(law.states)} if len(law.states) > 1 else {}),
        **_one_side("lower_limits", law.lower, law.nodes),
        **_one_side("upper_limits", law.upper, law.nodes),
    }


def _one_side(key: str, limits: Any, nodes: int) -> dict[str, list[float | None]]:
    if limits is None:
        return {}
    return {key: [x if math.isfinite(x) else None for x in np.full(nodes, limits, float).tolist()]}


def _ports_of_own_fmu(study: Study, nodes: int, edges: int) -> dict[str, Selection]:
    """Only `[plant]` counts: what a controller is validated against must not change its file."""
    if not isinstance(config := study.plant, FmuPlant):
        return {}
    try:
        config = as_fmu(config)
        description = read_description(config.file, config.max_unpacked_mb)
        names, _ = resolve_settings(description, config.parameters, "plant.parameters")
        return mapped_ports(names, config, "plant", nodes, edges)
    except InputError:  # the keys fit only an FMU that --plant put in this one's place
        return {}
