"""`[[baselines]]`: other controllers, which validation runs on the same scenarios."""

from collections import Counter
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from neuralpi.study.events import Title
from neuralpi.study.fields import File, NonNegativePerNode, PerNode, Positive, Section
from neuralpi.study.other_controller import OtherController


class GainsBaseline(Section):
    """A PID controller at each node, with the set point and the limits of `[controller]`."""

    kind: Literal["linear"]
    """The baseline has fixed gains."""
    name: Title = "fixed gains"
    """What the report calls it."""
    kp: PerNode = 0.0
    """The proportional gain."""
    ki: PerNode = 0.0
    """The integral gain, per second."""
    kd: PerNode = 0.0
    """The derivative gain, in s."""
    derivative_time: NonNegativePerNode = 0.0
    """The time constant of the derivative term's filter, in s."""
    measurement_filter: NonNegativePerNode = 0.0
    """The time constant of a filter on each measurement, in s."""
    dead_band: NonNegativePerNode = 0.0
    """The size of the errors that it ignores, in the outputs' unit."""
    consensus_gain: Positive | None = None
    """The gain on each link of `controller.communication`. Left out, nodes act alone."""
    edge_feedback: Literal["none", "tanh", "cbrt"] = "none"
    """The function of each gap that a platoon adds to the action."""


class _OfAFile(Section):
    kind: Literal["file"]
    """The baseline is an ONNX file or a controller FMU."""
    name: Title = "today"
    """What the report calls it."""
    file: File
    """The ONNX file or the FMU."""


class FileBaseline(OtherController, _OfAFile):
    """A controller in a file. The keys of `[validation.controller]` name its signals."""


class NoControl(Section):
    """The plant alone: every action stays at `controller.initial_action`, or at zero."""

    kind: Literal["none"]
    """The baseline is no control."""
    name: Title = "no control"
    """What the report calls it."""


Baseline = GainsBaseline | FileBaseline | NoControl


def _named_apart(baselines: list[Baseline]) -> list[Baseline]:
    for name, count in Counter(one.name for one in baselines).items():
        if count > 1:
            raise ValueError(f"{count} are called '{name}'. Give each a name of its own.")
    return baselines


Baselines = Annotated[
    list[Annotated[Baseline, Field(discriminator="kind")]], AfterValidator(_named_apart)
]
