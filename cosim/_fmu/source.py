"""From a study and an FMU to a plant source. This runs in the parent, and loads no FMU code."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from cosim._fmu.clock import start_notes
from cosim._fmu.feedthrough import direct_inputs
from cosim._fmu.lanes import Lanes, Setup
from cosim._fmu.openmodelica import stepping_notes
from cosim._fmu.plant import FmuPlantLanes
from cosim._fmu.ports import Layout, distinct
from cosim._fmu.program import Program, plan_program
from cosim._fmu.stimuli import Stimuli
from cosim._fmu.wiring import Wiring, wire
from cosim._plant import Plant, PlantInfo
from cosim._variables import Variables
from fmu_models.reading.description import Description, read_description
from fmu_models.reading.names import WATCH, Element, Selection, listing
from fmu_models.reading.settings import resolve_settings
from fmu_models.study_models import as_fmu
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.scenarios.draws import warm_up_samples
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study, fmu_plant, native_plant
from neuralpi.systems.signals import Signals, signals_of

_IN_WORKER = "plant.fmu"


@dataclass(eq=False)
class FmuSource:
    info: PlantInfo
    files: dict[str, Path]
    setup: Setup
    wiring: Wiring
    stimuli: Stimuli
    warm_up: int

    def open(self, folder: Path) -> Plant:
        lanes = Lanes(self.setup, folder / _IN_WORKER, folder)
        clock = self.setup.program.clock
        return FmuPlantLanes(lanes, clock, self.wiring, self.stimuli, self.setup.read, self.warm_up)


def fmu_source(study: Study, file: PathLike | None = None) -> FmuSource:
    """The study's FMU plant, or `file` in its place. With no mapping, our own names are used."""
    key, config = _mapping(study, file)
    config = config if file else as_fmu(config)
    description = read_description(Path(file or config.file), config.max_unpacked_mb)
    warm_up = warm_up_samples(study)
    program = plan_program(description, config, study, key, extra_samples=warm_up)
    names, presets = resolve_settings(description, config.parameters, f"{key}.parameters")
    wiring = wire(study, config, names, key)
    stimuli = Stimuli(study, key, config, names, wiring, presets)
    elements: dict[str, Element] = {}

    def find(pattern: str, key: str) -> dict[str, str]:
        is_array = not names.has(pattern) and names.numbered(pattern, WATCH)
        found = {one.name: one for one in is_array or names.find(pattern, WATCH, key)}
        elements.update(found)
        return {name: one.variable.unit for name, one in found.items()}

    variables = Variables.of(study, find)
    wiring = replace(wiring, variables=Selection.of([elements[name] for name in variables.names]))
    info = PlantInfo(
        nodes=len(wiring.outputs),
        edges=len(wiring.gaps),
        signals=_signals(study, wiring),
        max_lanes=program.max_instances,
        varies=stimuli.plan.of_plant().is_drawn,
        notes=(*_notes(description, program, wiring, key), *stimuli.notes()),
        plan=stimuli.plan,
        variables=variables,
    )
    read = Layout([*wiring.outputs.elements, *wiring.gaps.elements, *wiring.variables.elements])
    setup = Setup(program, stimuli.layout, presets.texts, read)
    return FmuSource(
        info, {_IN_WORKER: description.file.absolute()}, setup, wiring, stimuli, warm_up
    )


def _mapping(study: Study, file: PathLike | None) -> tuple[str, FmuPlant]:
    if named := fmu_plant(study):
        return named
    if file is None:
        raise InputError("The study names no FMU. Give one with --plant, or in [validation.plant].")
    return "validation.plant", FmuPlant.model_construct(kind="fmu", file=Path(file))


def _signals(study: Study, wiring: Wiring) -> Signals:
    if native_plant(study):
        return signals_of(study, len(wiring.outputs))
    return Signals(
        tuple(element.name for element in wiring.outputs.elements),
        output_unit=wiring.outputs.unit,
        action_unit=wiring.inputs.unit,
        edge_unit=wiring.gaps.unit,
        action_names=tuple(element.name for element in wiring.inputs.elements),
    )


def _notes(description: Description, program: Program, wiring: Wiring, key: str) -> Iterator[str]:
    yield from program.clock.notes("plant")
    yield from start_notes(description, program.clock, "plant", key)
    pairs = zip(wiring.inputs.elements, wiring.inputs.offset, strict=True)
    if unused := [one.name for one, offset in pairs if one.start and not offset]:
        yield (
            f"The start value of {listing(unused)} is not used: with no action, an input is zero. "
            f"To act around that value, give it as the `offset` in {key}.inputs."
        )
    if program.integrated:
        yield "The plant is a model exchange FMU, which the master integrates."
    else:
        yield from stepping_notes(description, program.clock.step, key)
    measured = distinct([*wiring.outputs.elements, *wiring.gaps.elements])
    follows = direct_inputs(description, measured, distinct(wiring.inputs.elements))
    delay = (
        "Outputs are read before the next action is set, so that path has a delay of one sample "
        f"({program.clock.time(program.clock.hold):g} s)."
    )
    if direct := [name for name, inputs in follows.items() if inputs]:
        yield f"The plant has direct feed-through from the actions to {listing(direct)}. {delay}"
    elif unknown := [name for name, inputs in follows.items() if inputs is None]:
        yield (
            f"The plant may have direct feed-through: it does not declare what {listing(unknown)} "
            f"depends on. {delay}"
        )
