"""ANDES, HELICS and SUMO as plants. Each is an optional extra, imported only when it is used."""

from cosim._plant import PlantSource
from cosim._simulators.andes_plant import andes_source
from cosim._simulators.helics_plant import helics_source
from cosim._simulators.sumo_plant import sumo_source
from neuralpi.study.schema import Study
from neuralpi.study.simulators import AndesPlant, HelicsPlant, SumoPlant


def simulator_source(study: Study, plant: AndesPlant | HelicsPlant | SumoPlant) -> PlantSource:
    """Check that the simulator is installed and suits the study, and say how to start it."""
    if isinstance(plant, AndesPlant):
        return andes_source(study, plant)
    if isinstance(plant, HelicsPlant):
        return helics_source(study, plant)
    return sumo_source(study, plant)
