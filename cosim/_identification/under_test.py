"""A study's FMU as identification sees it, and the names that its model takes over."""

import numpy as np

from cosim._fmu.source import fmu_source
from cosim._identification.derivatives import offered
from cosim._identification.diagnosis import NodeNames
from cosim._identification.scenarios import Scenarios
from cosim._identification.worker import ExperimentSource
from fmu_models.reading.description import read_description
from fmu_models.reading.names import DRIVE, Element, Names, Selection
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import warm_up_samples
from neuralpi.study.schema import Study
from neuralpi.study.stress import Stress
from neuralpi.systems.plants.fitted import FittedPlant, LocalModel, Terms
from neuralpi.systems.system import Port, Ports

_TAKEN = ("u", "y", "case", "y_start", "y_ref", "available", "link_up")


class PlantUnderTest:
    """Stresses, and another plant to validate against, are for the verdict alone."""

    def __init__(self, study: Study) -> None:
        validation = study.validation.model_copy(
            update={"plant": None, "stress": Stress(), "record": []}
        )
        self.study = study = study.model_copy(update={"validation": validation})
        self._fmu = fmu = fmu_source(study)
        self.scenarios, wiring = Scenarios(study, fmu), fmu.wiring
        self._moved = self.scenarios.moved
        moved = {one.identity for one in self._moved}
        self._watched = [one for one in wiring.variables.elements if one.identity not in moved]
        self.names = NodeNames(
            [one.name for one in wiring.outputs.elements],
            [one.name for one in wiring.inputs.elements],
            wiring.inputs.scale.tolist(),
        )
        read, program = _followed_by(wiring.outputs, self._watched), fmu.setup.program
        description = read_description(next(iter(fmu.files.values())), program.max_unpacked_mb)
        names, lines = Names(description), getattr(study.plant, "lines", None) or []
        self.places = {
            "lines": [one.name for name in lines for one in names.find(name, DRIVE, "plant.lines")],
            "online": [one.name for one in names.numbered("online", DRIVE)],
        }
        derivatives = offered(description, program, _followed_by(wiring.inputs, self._moved), read)
        self.source = ExperimentSource(
            fmu.info, fmu.files, fmu, self._moved, read, warm_up_samples(study), derivatives
        )

    def model(
        self, models: list[LocalModel], terms: Terms, of_case: Array, gain_error: float
    ) -> FittedPlant:
        wiring, nodes = self._fmu.wiring, self._fmu.info.nodes
        rows = {one.identity: index for index, one in enumerate(self._moved)}
        loads = np.zeros((len(rows), nodes))
        for node, load in enumerate(wiring.loads.elements):
            if load.identity in rows:
                loads[rows[load.identity], node] = wiring.loads.scale[node]
        return FittedPlant(
            self.study.controller.sample_time,
            Port.at_nodes(nodes, wiring.outputs.unit),
            Port.at_nodes(nodes, wiring.inputs.unit),
            ports_of(self._moved),
            loads,
            self.places,
            ports_of(self._watched),
            models,
            terms,
            of_case,
            gain_error,
        )


def _followed_by(signals: Selection, others: list[Element]) -> Selection:
    more = Selection.of(others)
    scale, offset = np.r_[signals.scale, more.scale], np.r_[signals.offset, more.offset]
    return Selection([*signals.elements, *others], scale, offset)


def ports_of(elements: list[Element]) -> Ports:
    return {
        "fmu." * (one.name in _TAKEN) + one.name: Port(1, one.variable.unit) for one in elements
    }
