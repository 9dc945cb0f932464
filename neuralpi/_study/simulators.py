"""`[plant]` or `[validation.plant]` for a simulator that runs beside the controller."""

from typing import Literal

from neuralpi._study.fields import File, Section


class AndesPlant(Section):
    """A full power network in ANDES."""

    kind: Literal["andes"]
    """The plant is simulated by ANDES."""
    case: File
    """The power-flow case."""


class HelicsPlant(Section):
    """A federate of a HELICS co-simulation."""

    kind: Literal["helics"]
    """The plant is a HELICS federate."""


class SumoPlant(Section):
    """The platoon as vehicles on a road in SUMO."""

    kind: Literal["sumo"]
    """The plant is simulated by SUMO."""
