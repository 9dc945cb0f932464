"""Which of a plant FMU's variables play which part in a study."""

from dataclasses import dataclass, field

import numpy as np

from fmu_models.reading.names import (
    DRIVE,
    PRESET_REAL,
    READ,
    Element,
    Names,
    Role,
    Selection,
    require,
    signals_or_own,
)
from neuralpi.common.errors import InputError
from neuralpi.scenarios.spellings import has_loads
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.plants import gaps_of


@dataclass(frozen=True, eq=False)
class Wiring:
    """A part that the study does not use is empty."""

    outputs: Selection
    inputs: Selection
    gaps: Selection
    loads: Selection
    initial_outputs: Selection
    variables: Selection = field(default_factory=Selection.of)
    """Those that the study requires or records."""

    @property
    def written(self) -> list[Element]:
        return [*self.inputs.elements, *self.loads.elements, *self.initial_outputs.elements]


def wire(study: Study, config: FmuPlant, names: Names, key: str) -> Wiring:
    def part(name: str, stem: str, role: Role) -> Selection:
        return signals_or_own(names, getattr(config, name), stem, role, f"{key}.{name}")

    outputs, inputs = part("outputs", "y", READ), part("inputs", "u", DRIVE)
    for name, stem, found in (("output", "y", outputs), ("input", "u", inputs)):
        if not found:
            raise InputError(
                f"{key}.{name}s: none is named, and {names.file} has no {name} {stem}[1]. "
                f"{names.offer(name)} Name one for each node in {key}.{name}s."
            )
    native = native_plant(study)
    nodes = native.nodes if native else len(outputs)
    each = f"The controller has {nodes} node{'s' * (nodes != 1)}: name one variable for each."
    require(outputs, nodes, names, f"{key}.outputs", each)
    require(inputs, nodes, names, f"{key}.inputs", each)

    def for_scenarios(name: str, stem: str, role: Role, source: str, used: bool) -> Selection:
        found = part(name, stem, role)
        if not used or getattr(config, name) == []:
            return Selection.of()
        need = (
            f"{source} needs {nodes}, one for each node (our own plants have {stem}[i]). "
            f"Name them, or set {key}.{name} = [] to do without."
        )
        return require(found, nodes, names, f"{key}.{name}", need)

    draws = study.scenarios
    load = "scenarios.load_step" if np.any(draws.load_step) else "A load with no variable"
    return Wiring(
        outputs,
        inputs,
        _gaps(study, config, names, key),
        for_scenarios("loads", "d", DRIVE, load, has_loads(study)),
        for_scenarios(
            "initial_outputs",
            "y_start",
            PRESET_REAL,
            "scenarios.initial_output",
            bool(draws.initial_output),
        ),
    )


def _gaps(study: Study, config: FmuPlant, names: Names, key: str) -> Selection:
    """A grid's edges are read only on request: it may have tens of thousands."""
    if not (port := gaps_of(study)):
        return names.select(config.gaps or [], READ, f"{key}.gaps")
    gaps = signals_or_own(names, config.gaps, "eta", READ, f"{key}.gaps")
    is_needed = (
        study.controller.edge_feedback != "none"
        or study.validation.min_gap is not None
        or study.cost.objective == "agreement"
    )
    if not gaps and not is_needed:
        return gaps
    count = port.size
    need = f"The platoon has {count} gaps (eta[l] in our own plants): name one variable for each."
    return require(gaps, count, names, f"{key}.gaps", need)
