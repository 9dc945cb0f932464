"""The plant of an SSP package: built from Modelica, or the study's own FMU with its names."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from export._block import Block, entry_name
from export._terminals import PLANT_KEYS, Terminal, mapped_ports, terminals
from fmu_models.reading.description import read_description
from fmu_models.reading.names import Element
from fmu_models.reading.settings import Presets, resolve_settings
from fmu_models.study_models import as_fmu
from neuralpi.common.errors import InputError
from neuralpi.common.leftovers import temporary_folder
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw
from neuralpi.study.schema import Study, fmu_plant, native_plant

_LOG = logging.getLogger(__name__)
_INSTEAD = "Export the controller with --format fmu2 or fmu3, and connect it in your tool."


@dataclass(frozen=True)
class PlantPart:
    content: bytes
    outputs: list[Terminal]
    inputs: list[Terminal]
    gaps: list[Terminal]
    settings: dict[str, float | int | bool | str] = field(default_factory=dict)


def plant_of(study: Study, joint: Block, platforms: Sequence[str] | None) -> PlantPart:
    """The FMU that the study validates against, or else the Modelica twin of its own plant."""
    if study.events or study.cases:
        _LOG.warning("An SSP package has no place for events and cases; they are left out.")
    if named := fmu_plant(study):
        return _own_fmu(named[0], as_fmu(named[1]), joint, platforms)
    if native_plant(study) is None:
        raise InputError(
            f"plant.kind: a plant of the kind '{study.plant.kind}' is no FMU, and an SSP package "
            f"holds only FMUs. {_INSTEAD}"
        )
    from fmu_models import build_plant

    with temporary_folder() as folder:
        content = build_plant(study, Path(folder, "plant.fmu"), platforms=platforms).read_bytes()
    counts = {"y": joint.law.nodes, "u": joint.law.nodes, "eta": len(joint.numbers("eta"))}
    y, u, eta = ([Terminal(entry_name(port, k)) for k in range(n)] for port, n in counts.items())
    return PlantPart(content, y, u, eta)


def _own_fmu(
    key: str, config: FmuPlant, joint: Block, platforms: Sequence[str] | None
) -> PlantPart:
    description = read_description(config.file, config.max_unpacked_mb)
    if description.version != 2:
        raise InputError(
            f"{key}.file: {config.file.name} is of FMI {description.version}, and an SSP 1.0 "
            f"package holds only FMI 2. {_INSTEAD}"
        )
    description.warn_of_faults()
    if missing := sorted(set(platforms or ()) - set(description.platforms)):
        _LOG.warning("%s has no binary for %s.", config.file.name, " or ".join(missing))
    if config.disturbances:
        _LOG.warning("An SSP package has no place for %s.disturbances; they are left out.", key)
    names, presets = resolve_settings(description, config.parameters, f"{key}.parameters")
    ports = mapped_ports(names, config, key, joint.law.nodes, len(joint.numbers("eta")))
    for port, found in ports.items():
        causality = "input" if port == "u" else "output"
        for element in found.elements:
            if not element.variable.is_real or element.variable.causality != causality:
                raise InputError(
                    f"{key}.{PLANT_KEYS[port]}: '{element.name}' is no real {causality}, so an SSP "
                    f"package cannot connect it. Name one that is. {names.offer(causality)}"
                )
    y, u, eta = (terminals(ports[port]) if port in ports else [] for port in PLANT_KEYS)
    return PlantPart(config.file.read_bytes(), y, u, eta, _settings(presets))


def _settings(presets: Presets) -> dict[str, float | int | bool | str]:
    """The study's `parameters`, with the mean of each draw."""
    settings: dict[str, float | int | bool | str] = {}
    for _, elements, values in presets.numbers:
        if isinstance(values, Draw):
            mean = values.normal[0] if values.normal else sum(values.uniform or ()) / 2
            values = [mean] * len(elements)
        for element, value in zip(elements, values, strict=True):
            settings[element.variable.name] = _typed(value, element)
    return settings | {variable.name: texts[0] for variable, texts in presets.texts.items()}


def _typed(value: float, element: Element) -> float | int | bool:
    if element.variable.is_real:
        return float(value)
    return bool(round(value)) if element.variable.type == "Boolean" else round(value)
