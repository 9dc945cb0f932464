"""Noticing a controller that was made for other nodes, or for another order of them."""

from pathlib import Path
from typing import Any

from cosim._plant import PlantInfo
from export.metadata import read_metadata
from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.signals import signals_of
from neuralpi.systems.terms import limits_of


def check_nodes(study: Study, file: Path, plant: PlantInfo) -> list[str]:
    """Refuse what is surely wrong, and return notes on what may be."""
    metadata = read_metadata(file)
    if not metadata or study.validation.controller:  # then the study says what goes where
        return []
    _refuse_limits_out_of_order(study, file, metadata, plant.nodes)
    if native_plant(study):
        nodes = list(signals_of(study, plant.nodes).node_names)
    elif study.validation.plant is None and study.plant.kind in ("fmu", "modelica", "andes"):
        nodes = list(plant.signals.node_names)
    else:
        return []
    made_for = metadata.get("names", nodes)
    if made_for == nodes or made_for == [f"node {n}" for n in range(1, len(made_for) + 1)]:
        return []
    pairs = [(n, *pair) for n, pair in enumerate(zip(made_for, nodes, strict=False), 1)]
    changed = [(number, old, new) for number, old, new in pairs if old != new]
    present = set(nodes)
    for number, old, new in changed:
        if old in present or (old.startswith("bus ") and new.startswith("bus ")):
            what = "another order of the nodes" if set(made_for) == present else "other nodes"
            raise InputError(
                f"{file} was made for {what}: its node {number} is {old}, and the study's is "
                f"{new}. List the study's nodes as the controller has them, or make a new run."
            )
    return [
        f"The controller was made for nodes of other names: its node {number} is {old}, and the "
        f"plant's is {new}. They were connected in order."
        for number, old, new in changed[:1]
    ]


def _refuse_limits_out_of_order(
    study: Study, file: Path, metadata: dict[str, Any], nodes: int
) -> None:
    """Nodes that have no names are still told apart by their limits."""
    stated = limits_of(study, nodes)
    keys = {"limit": "limits", "lower": "lower_limits", "upper": "upper_limits"}
    sides = [side for side in keys if side in stated]
    found = [metadata.get(keys[side]) for side in sides]
    if not all(isinstance(side, list) for side in found):
        return
    limits = [repr(node) for node in zip(*found, strict=False)]
    wanted = [repr(node) for node in zip(*(stated[side].tolist() for side in sides), strict=True)]
    if limits != wanted and sorted(limits) == sorted(wanted):
        raise InputError(
            f"{file} was made for another order of the nodes: it has the study's limits, but at "
            "other nodes. List the study's nodes as the controller has them, or make a new run."
        )
