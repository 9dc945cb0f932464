"""A checkpoint of release 0.1.0 has no record of its study, but its law shows many of the keys."""

from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.runs.checkpoint import read_checkpoint, recorded_keys
from neuralpi.runs.layout import CHECKPOINT
from neuralpi.study.schema import Study
from neuralpi.systems.functions import DenseNetwork, FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.untrained import untrained_law


def contradicted_key(folder: Path, study: Study) -> str | None:
    """A key of the study that cannot have given the folder's checkpoint."""
    file = folder / CHECKPOINT
    if not (study.controller.needs_training and file.is_file()) or recorded_keys(file) is not None:
        return None
    saved = read_checkpoint(file)
    try:
        stated = _shown_by(untrained_law(study, saved.law.nodes))
    except InputError:  # the study's lists are for another number of nodes
        return "plant"
    found = _shown_by(saved.law)
    stated["controller.kind"] = study.controller.kind == "dense"
    if saved.finished and study.training.episodes:
        stated["training.episodes"] = study.training.episodes
        found["training.episodes"] = len(saved.losses)
    return next((key for key in stated if not _agree(stated[key], found.get(key))), None)


def _shown_by(law: ControlLaw) -> dict[str, Any]:
    links, edges = law.consensus, law.edge_feedback
    keys = {
        "controller.kind": isinstance(law.p, DenseNetwork),
        "controller.sample_time": law.sample_time,
        "controller.setpoint": law.setpoint,
        "controller.limit": law.limit,
        "controller.initial_action": law.initial_action,
        "controller.design": links is not None,
        "controller.edge_feedback": edges and _name(edges.psi),
    }
    if links:
        keys["controller.communication"] = np.c_[links.links.heads, links.links.tails]
        keys |= {"controller.message": links.power, "controller.phi": _name(links.phi)}
        keys["cost.weight"] = links.scale
    if edges:
        keys |= {"plant.gap": edges.rest, "controller.edge_limit": edges.limit}
    return keys


def _name(function: Any) -> str:
    return function.name if isinstance(function, FixedFunction) else "learned"


def _agree(stated: Any, found: Any) -> bool:
    if any(one is None or isinstance(one, str) for one in (stated, found)):
        return stated is found or (isinstance(stated, str) and stated == found)
    return np.shape(stated) == np.shape(found) and np.allclose(stated, found, rtol=1e-6, atol=0)
