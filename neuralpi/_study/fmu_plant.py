"""`[plant]` or `[validation.plant]` for someone else's FMU."""

from typing import Literal

from neuralpi._study.fields import File, Section


class FmuPlant(Section):
    """Any FMI 2 or 3 FMU."""

    kind: Literal["fmu"]
    """The plant is an FMU."""
    file: File
    """The FMU."""
    outputs: list[str]
    """The variables that the controller measures, one for each node."""
    inputs: list[str]
    """The variables that the controller sets, one for each node."""
