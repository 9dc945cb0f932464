"""`[validation]`: the campaign and the thresholds of its verdict."""

from typing import Annotated, Literal

from pydantic import Field

from neuralpi.study.detail import Detail
from neuralpi.study.fields import (
    MAX_SCENARIOS,
    Count,
    Fraction,
    NonNegative,
    Number,
    Positive,
    Section,
)
from neuralpi.study.fmu_plant import FmuPlant, Names
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.other_controller import OtherController
from neuralpi.study.simulators import AndesPlant, HelicsPlant, SumoPlant
from neuralpi.study.stress import Stress

OutsidePlant = FmuPlant | ModelicaPlant | AndesPlant | HelicsPlant | SumoPlant


class Validation(Section):
    """The exported controller runs in closed loop, and must keep these thresholds."""

    scenarios: Annotated[Count, Field(le=MAX_SCENARIOS)] | None = None
    """How many unseen scenarios are run. Left out: 300, or one where all would be the same."""
    duration: Positive = 30.0
    """Length of each scenario, in s."""
    model: Literal["nominal", "detailed"] = "nominal"
    """The Modelica plant: the training model's equations, or those with lags and more."""
    final_window: Fraction = 0.05
    """The last part of each scenario, as a fraction, all through which it must have settled."""
    max_final_error: Positive = 1e-2
    """How far an output may end from the set point, in the outputs' unit."""
    max_cost_excess: NonNegative = 0.01
    """By what fraction the mean steady-state cost may exceed the optimum, in design 2 or if set."""
    max_deviation: Positive | None = None
    """How far an output may ever be from the set point (a grid's nadir), in the outputs' unit."""
    max_action_noise: Positive | None = None
    """The root mean square, over the nodes and the final window, of each action w less its mean
    there, in the actions' unit."""
    min_gap: Number | None = None
    """The least gap between vehicles, in m. Left out, gaps must stay above zero."""
    max_transient_cost: Positive | None = None
    """The greatest mean transient cost J."""
    max_model_error: Positive = 1e-2
    """How far the FMU's outputs may be from those of the native model, in the outputs' unit."""
    max_delay_chatter: Positive | None = None
    """How far an action may still move in a sample at the end, with measurements a sample late."""
    record: Names = Field(default=[])
    """Variables or patterns of the plant to add to `trace.csv` and the plots."""
    waive: list[Literal["swinging", "growing_error", "offset", "cost_excess"]] = Field(default=[])
    """The checks that are only reported, as swinging is for on-off control."""
    timeout: Positive = 20.0
    """How long a plant may take over one sample before it counts as hung, in s of real time."""
    master: Literal["lockstep", "fmpy"] = "lockstep"
    """What steps FMUs: neuralpi's own bindings, many instances at a call, or FMPy's classes."""
    fmpy_replay: bool = True
    """Whether the traced scenario runs once more through FMPy, which must confirm it."""
    plant: Annotated[OutsidePlant, Field(discriminator="kind")] | None = None
    """Another plant to validate against, in place of the one that was trained on."""
    controller: OtherController | None = None
    """The names of the signals in someone else's controller."""
    detail: Detail = Detail()
    stress: Stress = Stress()

    def sets(self, key: str) -> bool:
        """Whether a key differs from its default. A stored study spells out every key."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)
