"""The whole loop as an SSP 1.0 package: the plant, the controller or its nodes, and the wires."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from export._block import Block, entry_name
from export._ssp_plant import PlantPart
from export._terminals import Terminal
from export.metadata import SYSTEM, as_text
from fmu_models.shell.description import add_element as add
from fmu_models.shell.description import xml_bytes
from fmu_models.shell.pack import archive_bytes
from neuralpi.common.version import __version__
from neuralpi.study.schema import Study

_PLANT = "plant"
_NAMESPACES = {
    "xmlns:ssc": "http://ssp-standard.org/SSP1/SystemStructureCommon",
    "xmlns:ssd": "http://ssp-standard.org/SSP1/SystemStructureDescription",
    "xmlns:ssv": "http://ssp-standard.org/SSP1/SystemStructureParameterValues",
    "xmlns:osp": "http://opensimulationplatform.com/SSP/OSPAnnotations",
}
_TYPES = {float: "Real", int: "Integer", bool: "Boolean", str: "String"}


class Wire(NamedTuple):
    start: tuple[str, str]
    end: tuple[str, str]
    """Each end is a component and its variable."""
    scale: float = 1.0
    offset: float = 0.0


def ssp_bytes(
    study: Study, joint: Block, plant: PlantPart, controllers: Sequence[tuple[Block, str, bytes]]
) -> bytes:
    wires = [wire for block, _, _ in controllers for wire in _wires(block, plant)]
    connectors: dict[str, dict[str, str]] = {}
    for wire in wires:
        for (component, variable), kind in ((wire.start, "output"), (wire.end, "input")):
            connectors.setdefault(component, {})[variable] = kind

    root = add(
        None,
        "ssd:SystemStructureDescription",
        **_NAMESPACES,
        version="1.0",
        name=study.name,
        generationTool=f"neuralpi {__version__}",
    )
    system = add(root, "ssd:System", name="loop")
    elements = add(system, "ssd:Elements")
    _add_settings(_add_component(elements, _PLANT, connectors[_PLANT]), plant)
    for block, _, _ in controllers:
        _add_component(elements, block.name, connectors[block.name])
    _add_wires(add(system, "ssd:Connections"), wires)
    _add_experiment(root, study, joint)
    entries = add(_annotation(root, "org.neuralpi"), "Metadata")
    for key, text in as_text(joint.metadata).items():
        add(entries, "Entry", name=key, value=text)

    files = {f"resources/{name}": content for _, name, content in controllers}
    files[f"resources/{_PLANT}.fmu"] = plant.content
    return archive_bytes(files | {SYSTEM: xml_bytes(root)})


def _wires(block: Block, plant: PlantPart) -> Iterator[Wire]:
    """All that leads into a block, and its actions into the plant."""

    def own(port: str, index: int) -> tuple[str, str]:
        return block.name, entry_name(port, index)

    def measured(source: Terminal, port: str, index: int) -> Wire:
        return Wire((_PLANT, source.variable), own(port, index), source.scale, source.offset)

    for index, number in enumerate(block.numbers("y")):
        yield measured(plant.outputs[number - 1], "y", index)
        driven = plant.inputs[number - 1]
        yield Wire(own("u", index), (_PLANT, driven.variable), driven.scale, driven.offset)
    for index, number in enumerate(block.numbers("eta")):
        yield measured(plant.gaps[number - 1], "eta", index)
    for index, number in enumerate(block.numbers("message_in")):
        yield Wire((f"node_{number}", "message_out"), own("message_in", index))


def _add_component(elements: Element, name: str, connectors: dict[str, str]) -> Element:
    component = add(elements, "ssd:Component", name=name, source=f"resources/{name}.fmu")
    listed = add(component, "ssd:Connectors")
    for variable, kind in connectors.items():
        add(add(listed, "ssd:Connector", name=variable, kind=kind), "ssc:Real")
    return component


def _add_settings(component: Element, plant: PlantPart) -> None:
    if not plant.settings:
        return
    binding = add(add(component, "ssd:ParameterBindings"), "ssd:ParameterBinding")
    values = add(
        add(binding, "ssd:ParameterValues"), "ssv:ParameterSet", version="1.0", name="study"
    )
    parameters = add(values, "ssv:Parameters")
    for name, value in plant.settings.items():
        text = str(value).lower() if isinstance(value, bool) else value
        parameter = add(parameters, "ssv:Parameter", name=name)
        add(parameter, f"ssv:{_TYPES[type(value)]}", value=text).attrib.setdefault("value", "")


def _add_wires(connections: Element, wires: Sequence[Wire]) -> None:
    for wire in wires:
        connection = add(
            connections,
            "ssd:Connection",
            startElement=wire.start[0],
            startConnector=wire.start[1],
            endElement=wire.end[0],
            endConnector=wire.end[1],
            suppressUnitConversion="true",  # the study's scale and offset are the whole conversion
        )
        if (wire.scale, wire.offset) != (1, 0):
            add(connection, "ssc:LinearTransformation", factor=wire.scale, offset=wire.offset)


def _add_experiment(root: Element, study: Study, joint: Block) -> None:
    """The standard has no place for the step size, so it goes where libcosim looks for it."""
    experiment = add(
        root, "ssd:DefaultExperiment", startTime=0.0, stopTime=study.validation.duration
    )
    algorithm = add(_annotation(experiment, "com.opensimulationplatform"), "osp:Algorithm")
    add(algorithm, "osp:FixedStepAlgorithm", baseStepSize=joint.law.sample_time)


def _annotation(parent: Element, owner: str) -> Element:
    return add(add(parent, "ssd:Annotations"), "ssc:Annotation", type=owner)
