"""Removing what FMPy's reader stops at, although it has no bearing on a simulation."""

from typing import Any

_TYPE_ATTRIBUTES = {"name", "unit", "quantity", "min", "max", "nominal"}
_UNUSED_ELEMENTS = (
    "UnitDefinitions | TypeDefinitions//Item"
    " | ModelStructure/InitialUnknowns | ModelStructure/InitialUnknown"
)


def mend(root: Any, version: int, faults: list[str]) -> None:
    """Adds to `faults` those that the schema does not catch."""
    root.set("fmiVersion", f"{version}.0")
    for element in root.xpath(_UNUSED_ELEMENTS):
        element.getparent().remove(element)
    if root.find("ModelExchange") is None:
        root.attrib.pop("numberOfEventIndicators", None)
    for interface in root.xpath("*[@providesDirectionalDerivatives]"):  # it knows FMI 2's spelling
        interface.set(
            "providesDirectionalDerivative", interface.get("providesDirectionalDerivatives")
        )
    _mend_types(root, faults)
    _mend_variables(root)
    _mend_structure(root, version, faults)


def _mend_types(root: Any, faults: list[str]) -> None:
    for element in root.xpath("TypeDefinitions/SimpleType/* | TypeDefinitions/*"):
        for attribute in set(element.attrib) - _TYPE_ATTRIBUTES:
            del element.attrib[attribute]
    types = set(root.xpath("TypeDefinitions/*/@name"))
    for element in root.xpath("ModelVariables//*[@declaredType]"):
        if (name := element.get("declaredType")) not in types:
            faults.append(f"line {element.sourceline}: the type '{name}' is not defined")
            del element.attrib["declaredType"]


def _mend_variables(root: Any) -> None:
    for variable in root.xpath("ModelVariables/*[not(@initial)]"):
        # Left to itself, the reader refuses pairs such as a parameter that is "continuous".
        is_given = variable.get("causality") in ("parameter", "structuralParameter", "input")
        variable.set("initial", "exact" if is_given else "calculated")


def _mend_structure(root: Any, version: int, faults: list[str]) -> None:
    """An entry that names no variable is dropped, which leaves that dependency unknown."""
    if version == 2:
        pointer = "index"
        known = {str(index + 1) for index in range(len(root.xpath("ModelVariables/*")))}
    else:
        pointer, known = "valueReference", set(root.xpath("ModelVariables/*/@valueReference"))
    for element in root.xpath("ModelVariables//*[@derivative]"):
        if element.get("derivative") not in known:
            del element.attrib["derivative"]
    for element in root.xpath("ModelStructure//*[@dependencies]"):
        knowns = element.get("dependencies").split()
        element.set("dependencies", " ".join(knowns))
        if not known.issuperset(knowns):
            faults.append(f"line {element.sourceline}: a dependency names no variable")
            del element.attrib["dependencies"]
    for element in root.xpath("ModelStructure/Outputs/Unknown | ModelStructure/Output"):
        if element.get(pointer) not in known:
            faults.append(f"line {element.sourceline}: an output names no variable")
            element.getparent().remove(element)
