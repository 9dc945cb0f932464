"""What a study's nodes and signals are called, and their units."""

from dataclasses import dataclass

from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.schema import Study


@dataclass(frozen=True)
class Signals:
    """Units are empty where they are unknown. Names may be a user's text."""

    node_names: tuple[str, ...]
    output: str = "output"
    output_unit: str = ""
    action_unit: str = ""
    edge_unit: str = ""


def signals_of(study: Study, nodes: int) -> Signals:
    plant, numbers = study.plant, range(1, nodes + 1)
    if isinstance(plant, GridPlant):
        names = [f"bus {bus}" for bus in plant.bus or []] or [f"machine {i}" for i in numbers]
        return Signals(tuple(names), "frequency", "Hz", "p.u.", "rad")
    if isinstance(plant, PlatoonPlant):
        return Signals(tuple(f"vehicle {i}" for i in numbers), "speed", "m/s", "m/s", "m")
    return Signals(tuple(f"node {i}" for i in numbers))
