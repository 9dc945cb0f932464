"""`[validation]`: the campaign and the thresholds of its verdict."""

from typing import Annotated, Literal

from pydantic import Field

from neuralpi._study.detail import Detail
from neuralpi._study.fields import MAX_SCENARIOS, Count, NonNegative, Number, Positive, Section
from neuralpi._study.fmu_plant import FmuPlant
from neuralpi._study.simulators import AndesPlant, HelicsPlant, SumoPlant
from neuralpi._study.stress import Stress

OutsidePlant = FmuPlant | AndesPlant | HelicsPlant | SumoPlant


class Validation(Section):
    """The exported controller runs in closed loop, and must keep these thresholds."""

    scenarios: Annotated[Count, Field(le=MAX_SCENARIOS)] = 300
    """How many unseen scenarios are run."""
    duration: Positive = 30.0
    """Length of each scenario, in s."""
    model: Literal["nominal", "detailed"] = "nominal"
    """The Modelica plant: the training model's equations, or those with lags and more."""
    max_final_error: Positive = 1e-2
    """How far an output may end from the set point, in the outputs' unit."""
    max_cost_excess: NonNegative = 0.01
    """By what fraction the mean steady-state cost may exceed the optimum, in design 2."""
    max_deviation: Positive | None = None
    """How far an output may ever be from the set point (a grid's nadir), in the outputs' unit."""
    min_gap: Number | None = None
    """The least gap between vehicles, in m."""
    max_transient_cost: Positive | None = None
    """The greatest mean transient cost J."""
    max_model_error: Positive = 1e-2
    """How far the FMU's outputs may be from those of the native model, in the outputs' unit."""
    plant: Annotated[OutsidePlant, Field(discriminator="kind")] | None = None
    """Another plant to validate against, in place of the one that was trained on."""
    detail: Detail = Detail()
    stress: Stress = Stress()
