"""`modelDescription.xml`, for FMI 2 and 3."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fmu_models.shell.c_text import c_identifier
from fmu_models.shell.model import Model, Variable
from fmu_models.shell.units import base_unit
from neuralpi.common.version import __version__

ANNOTATION = {2: "neuralpi", 3: "org.neuralpi"}
ENTRY_SOURCE = "fmu.c"

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PART = r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?"
_STRUCTURED = re.compile(rf"{_PART}(\.{_PART})*|der\({_PART}(\.{_PART})*\)", re.ASCII)
_TIME = {"name": "time", "valueReference": 0, "causality": "independent"}


def model_description(model: Model, fmi: int, token: str) -> bytes:
    structured = all(_STRUCTURED.fullmatch(variable.name) for variable in model.variables)
    root = add_element(
        None,
        "fmiModelDescription",
        fmiVersion=f"{fmi}.0",
        modelName=model.name,
        **{"guid" if fmi == 2 else "instantiationToken": token},
        description=model.description,
        generationTool=f"neuralpi {__version__}",
        variableNamingConvention="structured" if structured else "flat",
        numberOfEventIndicators=model.indicators if fmi == 2 else None,
    )
    _add_interfaces(root, model, fmi)
    _add_units(root, model)
    add_element(add_element(root, "LogCategories"), "Category", name="logStatusError")
    add_element(root, "DefaultExperiment", startTime=0.0, stepSize=model.step_size)
    if fmi == 2:
        _add_metadata(root, model, fmi)
    _add_variables(add_element(root, "ModelVariables"), model, fmi)
    _add_structure(add_element(root, "ModelStructure"), model, fmi)
    if fmi == 3:
        _add_metadata(root, model, fmi)
    return xml_bytes(root)


def build_description(model: Model) -> bytes:
    """`sources/buildDescription.xml`, which tells an importer of FMI 3 what to compile."""
    root = add_element(None, "fmiBuildDescription", fmiVersion="3.0")
    configuration = add_element(
        root, "BuildConfiguration", modelIdentifier=c_identifier(model.name)
    )
    files = add_element(configuration, "SourceFileSet", language="C99")
    add_element(files, "SourceFile", name=ENTRY_SOURCE)
    add_element(
        files,
        "PreprocessorDefinition",
        name="FMI3_OVERRIDE_FUNCTION_PREFIX",
        optional="true",
        value=1,
        description="For a shared library: leaves the model identifier out of the functions' names",
    )
    return xml_bytes(root)


def xml_bytes(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode").encode() + b"\n"


def add_element(parent: Element | None, tag: str, /, **attributes: object) -> Element:
    """Add an element, leaving out the attributes that are None or empty."""
    texts = {
        key: _NOT_XML.sub("\ufffd", value) if isinstance(value, str) else str(value)
        for key, value in attributes.items()
        if value is not None and value != ""
    }
    return Element(tag, texts) if parent is None else SubElement(parent, tag, texts)


def _add_interfaces(root: Element, model: Model, fmi: int) -> None:
    state = "FMUstate" if fmi == 2 else "FMUState"
    common = {f"canGetAndSet{state}": "true", f"canSerialize{state}": "true"}
    if fmi == 2:
        common["canNotUseMemoryManagementFunctions"] = "true"
    for tag in ("ModelExchange", "CoSimulation"):
        interface = add_element(root, tag, modelIdentifier=c_identifier(model.name), **common)
        if tag == "CoSimulation":
            interface.set("canHandleVariableCommunicationStepSize", "true")
        if fmi == 2:
            add_element(add_element(interface, "SourceFiles"), "File", name=ENTRY_SOURCE)


def _add_units(root: Element, model: Model) -> None:
    definitions = add_element(root, "UnitDefinitions")
    for name in sorted({"s", *(variable.unit for variable in model.variables)} - {""}):
        unit = add_element(definitions, "Unit", name=name)
        if (base := base_unit(name)) is not None:
            add_element(unit, "BaseUnit", **base)


def _add_metadata(root: Element, model: Model, fmi: int) -> None:
    if not model.metadata:
        return
    if fmi == 2:
        holder = add_element(add_element(root, "VendorAnnotations"), "Tool", name=ANNOTATION[fmi])
    else:
        holder = add_element(add_element(root, "Annotations"), "Annotation", type=ANNOTATION[fmi])
    entries = add_element(holder, "Metadata")
    for key, value in model.metadata.items():
        add_element(entries, "Entry", name=key).set("value", _NOT_XML.sub("\ufffd", value))


def _add_variables(parent: Element, model: Model, fmi: int) -> None:
    def add(scalar: dict, real: dict) -> None:
        if fmi == 2:
            add_element(add_element(parent, "ScalarVariable", **scalar), "Real", **real)
        else:
            add_element(parent, "Float64", **scalar, **real)

    add({**_TIME, "variability": "continuous"}, {"unit": "s"})
    derivatives = model.derivative_references()
    for reference, variable in enumerate(model.variables, start=1):
        is_parameter = variable.causality in ("parameter", "calculatedParameter")
        initial = "calculated" if variable.start is None else "exact"
        state = reference - len(derivatives) if reference in derivatives else None
        scalar = {
            "name": variable.name,
            "valueReference": reference,
            "description": variable.description,
            "causality": variable.causality,
            "variability": variable.variability or ("fixed" if is_parameter else "continuous"),
            "initial": initial if variable.causality in ("output", "local") else None,
        }
        real = {
            "unit": variable.unit,
            "min": variable.minimum,
            "max": variable.maximum,
            "nominal": variable.nominal,
            "start": variable.start,
            "derivative": state and _number(state, fmi),
        }
        add(scalar, real)
    for k, reference in enumerate(_indicator_references(model, fmi), start=1):
        add({"name": f"_eventIndicator{k}", "valueReference": reference}, {})


def _indicator_references(model: Model, fmi: int) -> range:
    """Only FMI 3 lists event indicators as variables."""
    first = 1 + len(model.variables)
    return range(first, first + (model.indicators if fmi == 3 else 0))


def _number(reference: int, fmi: int) -> int:
    """FMI 2 points to a variable by its position from 1, FMI 3 by its value reference."""
    return reference + 1 if fmi == 2 else reference


def _add_structure(structure: Element, model: Model, fmi: int) -> None:
    references = {variable.name: k for k, variable in enumerate(model.variables, start=1)}
    references.setdefault("time", 0)

    def add(group: str, tag: str, members: list[tuple[int, Sequence[str] | None]]) -> None:
        holder = add_element(structure, group) if fmi == 2 and members else structure
        for reference, names in members:
            if fmi == 2:
                entry = add_element(holder, "Unknown", index=reference + 1)
            else:
                entry = add_element(holder, tag, valueReference=reference)
            if names is not None:
                numbers = sorted(_number(references[name], fmi) for name in names)
                entry.set("dependencies", " ".join(map(str, numbers)))

    derivatives = model.derivative_references()
    listed = list(enumerate(model.variables, start=1))
    add("Outputs", "Output", [(k, v.depends_on) for k, v in listed if v.causality == "output"])
    rates = [(k, v.depends_on) for k, v in listed if k in derivatives]
    add("Derivatives", "ContinuousStateDerivative", rates)
    unknown = [(k, v.initially_depends_on) for k, v in listed if _is_initial_unknown(k, v, model)]
    add("InitialUnknowns", "InitialUnknown", unknown)
    add("", "EventIndicator", [(k, None) for k in _indicator_references(model, fmi)])


def _is_initial_unknown(reference: int, variable: Variable, model: Model) -> bool:
    is_listed = variable.causality != "local" or reference <= 2 * (model.states or 0)
    return is_listed and variable.start is None
