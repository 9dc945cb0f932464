"""The model of a run's plant, as validation can have it: without PyTorch or the user's class."""

from neuralpi.runs.equations import read_equations
from neuralpi.runs.fitted import read_fit
from neuralpi.runs.folder import Run
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.plants import native_model


def model_of_run(run: Run) -> PlantModel | None:
    """The study's own, else the one that was fitted, else the equations that training stored."""
    if native := native_model(run.study, run.study.conditions.model):
        return native
    return fit.plant if (fit := read_fit(run.path)) else read_equations(run.path)
