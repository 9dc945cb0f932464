"""What a study's nodes and signals are called, and their units."""

from dataclasses import dataclass

from neuralpi.study.schema import Study
from neuralpi.systems.offers import Labels, Lines
from neuralpi.systems.plants import native_model


@dataclass(frozen=True)
class Signals:
    """Units are empty where they are unknown. Names may be a user's text."""

    node_names: tuple[str, ...]
    output: str = "output"
    output_unit: str = ""
    action_unit: str = ""
    edge_unit: str = ""
    action_names: tuple[str, ...] = ()
    """Where the nodes are named after their outputs."""


def signals_of(study: Study, nodes: int) -> Signals:
    model = native_model(study)
    if not (model and isinstance(model, Labels)):
        return Signals(tuple(f"node {i + 1}" for i in range(nodes)))
    y, gaps = model.outputs["y"], model.outputs.get("eta")
    edge_unit = gaps.unit if gaps else "rad" * isinstance(model, Lines)
    return Signals(model.node_names, y.meaning.lower(), y.unit, model.inputs["u"].unit, edge_unit)


def base_mva_of(study: Study) -> float | None:
    model = native_model(study)
    return model.base_mva if isinstance(model, Labels) else None
