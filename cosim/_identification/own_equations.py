"""A Modelica plant's own equations, with the ports that the study's scenarios need."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim._fmu.source import FmuSource
from cosim._identification.experiments import Experiments, Records, row
from cosim._identification.under_test import PlantUnderTest, ports_of
from fmu_models.equations import Boundary, Reading, Source, model_equations
from fmu_models.reading.names import Element
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import warm_up_samples
from neuralpi.study.fmu_values import Draw
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.systems.plants.equations import EquationPlant, Method
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import NUMPY


class OwnEquations:
    """A variable is an input only if scenarios differ in it, so that the rest folds to numbers."""

    def __init__(self, under_test: PlantUnderTest, config: ModelicaPlant) -> None:
        self.study, fmu = under_test.study, under_test.source.fmu
        self.stimuli, self.moved = fmu.stimuli, under_test.source.moved
        varied, spread = _varied(fmu)
        elements = list({one.identity: one for one in (*varied, *self.moved)}.values())
        names = list(ports_of(elements))
        if fmu.wiring.loads:
            names = ["fmu.d" if name == "d" else name for name in names]
        self.columns = dict(zip(names, fmu.stimuli.layout.columns(elements).tolist(), strict=True))
        """For each such input, its place in a row of the FMU's values."""
        own = {one.name: name for one, name in zip(elements, names, strict=True)}
        self._spread = tuple(own[one.name] for one in spread)
        self._places = under_test.places
        boundary = _boundary(under_test, dict(zip(names, elements, strict=True)))
        values = {"time": config.start_time, **boundary.values}
        self.equations = model_equations(config, replace(boundary, values=values))

    def plant(self, method: Method) -> EquationPlant:
        plant = EquationPlant(self.equations, self.study.controller.sample_time, method)
        plant.spread, plant.places = self._spread, self._places
        return plant


def _varied(fmu: FmuSource) -> tuple[list[Element], list[Element]]:
    """What scenarios may start with different values of, and those of them that are spread."""
    starts = [one for one in fmu.stimuli.plan.of_plant().starts if one.kind != "initial_output"]
    varied = [one for one in starts if one.case is not None or isinstance(one.amount, Draw)]
    spread = [one for one in starts if one.kind == "spread"]
    return fmu.stimuli.moved(varied), fmu.stimuli.moved(spread)


def _boundary(under_test: PlantUnderTest, varied: Mapping[str, Element]) -> Boundary:
    fmu, read = under_test.source.fmu, under_test.source.read
    wiring, nodes, values = fmu.wiring, fmu.info.nodes, _nominal(fmu)
    inputs: dict[str, Port] = {}
    sources: dict[str, list[Source]] = defaultdict(list)
    starts = wiring.initial_outputs if under_test.study.scenarios.initial_output else None
    for port, signals in (("u", wiring.inputs), ("d", wiring.loads), ("y_start", starts)):
        if signals:
            inputs[port] = Port.at_nodes(nodes, signals.unit)
            for node, element in enumerate(signals.elements):
                sources[element.name].append(Source(port, node, signals.scale[node]))
    if starts:
        first = np.array([values[one.name] for one in starts.elements])
        inputs["y_start"] = replace(
            inputs["y_start"], default=(first - starts.offset) / starts.scale
        )
        values |= zip((one.name for one in starts.elements), starts.offset, strict=True)
    for port, element in varied.items():
        if not (starts and element.name in {one.name for one in starts.elements}):
            sources[element.name].append(Source(port, 0))
            inputs[port] = Port(1, element.variable.unit, default=values[element.name])
            values[element.name] = 0.0

    each = zip(read.elements, read.scale, read.offset, strict=True)
    readings = [Reading(element.name, scale, offset) for element, scale, offset in each]
    watched = ports_of(read.elements[nodes:])
    outputs = {"y": Port.at_nodes(nodes, wiring.outputs.unit)} | watched
    entries = {name: [one] for name, one in zip(watched, readings[nodes:], strict=True)}
    return Boundary(inputs, outputs, {"y": readings[:nodes]} | entries, values, sources)


def _nominal(fmu: FmuSource) -> dict[str, float]:
    """What each variable that is ever set starts with, before draws and cases."""
    layout, wiring = fmu.stimuli.layout, fmu.wiring
    values = layout.start_values().copy()
    for one in fmu.stimuli.plan.of_plant().starts:
        if one.kind == "setting" and one.case is None and not isinstance(one.amount, Draw):
            values[one.places.entries] = one.amount
    values[layout.columns(wiring.inputs.elements)] = wiring.inputs.offset
    values[layout.columns(wiring.loads.elements)] += wiring.loads.offset
    return dict(zip((variable.name for variable in layout.variables), values.tolist(), strict=True))


class EquationsUnderExperiment:
    """Given the FMU's records, it gives up as soon as it is further from them than `allowed`."""

    def __init__(
        self,
        own: OwnEquations,
        plant: EquationPlant,
        fmu: Records | None = None,
        allowed: Array | float = np.inf,
    ) -> None:
        self._own, self._plant, self._fmu, self._allowed = own, plant, fmu, allowed
        self._moved = own.stimuli.layout.columns(own.moved)

    def start(self, experiments: Experiments, warm: bool = True) -> None:
        self._base, self.failures = self._own.stimuli.base(experiments.numbers), dict[int, str]()
        first = row(experiments.change, 0)
        later = {one.identity for one in self._own.stimuli.moved_after_the_start()}
        given = self._inputs(first * [one.identity not in later for one in self._own.moved])
        given |= {"y_start": experiments.y_start} if "y_start" in self._plant.inputs else {}
        self.inputs = self._plant.completed(NUMPY, given)
        self.state = self._plant.initial_state(NUMPY, self.inputs)
        for _ in range(warm_up_samples(self._own.study) * warm):
            self._advance(experiments.limits[2], first)
        self._observe(0)

    def step(self, sample: int, u: Array, change: Array) -> None:
        self._advance(u, change)
        self._observe(sample + 1)

    def _advance(self, u: Array, change: Array) -> None:
        self.inputs |= self._inputs(change) | {"u": u}
        for _ in range(self._plant.substeps):
            self.state = self._plant.advance(NUMPY, self.state, self.inputs)

    def _inputs(self, change: Array | Sequence[float]) -> dict[str, Array]:
        values = self._base.copy()
        values[:, self._moved] += change
        ports = self._own.columns.items()
        return {name: values[:, [column]] for name, column in ports if name in self._plant.inputs}

    def _observe(self, sample: int) -> None:
        found = NUMPY.concatenate(
            list(self._plant.observe(NUMPY, self.state, self.inputs).values())
        )
        self.outputs = np.broadcast_to(found, (len(self._base), found.shape[-1]))
        if self._fmu:
            wanted = self._fmu.outputs[sample]
            if (np.isfinite(wanted) & ~(np.abs(self.outputs - wanted) <= self._allowed)).any():
                self.failures = dict.fromkeys(range(len(self._base)), "It strays from the FMU.")
