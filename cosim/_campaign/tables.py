"""A campaign's files for other programs: the two CSV tables, and JUnit XML."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from cosim._loop.job import PLANT_FAULTS, Status
from cosim._verdict import Check, Findings, Trace
from neuralpi.common.files import PathLike, head, refuse_foreign, write_whole
from neuralpi.common.tables import text_cell

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_SCENARIOS_IN_JUNIT = 100


def trace_table(trace: Trace | None, nodes: int) -> pd.DataFrame:
    names = ["time", *(f"{signal}[{i}]" for signal in "yu" for i in range(1, nodes + 1))]
    values = np.column_stack([trace.time, trace.y, trace.u]) if trace else np.empty((0, len(names)))
    if trace and trace.y_ref is not None:
        width, values = trace.y_ref.shape[1], np.column_stack([values, trace.y_ref])
        names += [f"y_ref[{i}]" for i in range(1, width + 1)] if width > 1 else ["y_ref"]
    if trace and (new := [i for i, name in enumerate(trace.variable_names) if name not in names]):
        values = np.column_stack([values, trace.variables[:, new]])
        names += [trace.variable_names[column] for column in new]
    return pd.DataFrame(values, columns=names)


def table_bytes(table: pd.DataFrame) -> bytes:
    """Numbers are written in the shortest form that reads back exactly."""
    texts = [name for name in ("message", "case", "event") if name in table]
    table = table.assign(**{name: table[name].map(text_cell) for name in texts})
    return (
        table.rename(columns=text_cell)
        .to_csv(index=False, lineterminator="\n")
        .encode(errors="replace")
    )


def write_table(path: PathLike, table: pd.DataFrame) -> None:
    write_whole(path, table_bytes(table))


def is_our_junit(file: Path) -> bool:
    start = rb"<\?xml[^>]*>\s*<testsuites[^>]*>\s*<testsuite [^>]*>\s*"
    return bool(re.match(start + rb'<testcase classname="[^"]*\.checks" name="', head(file)))


def write_unfinished_junit(path: Path, reason: str) -> None:
    counts = {"tests": "1", "failures": "0", "errors": "1"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", {"name": "neuralpi", **counts}, skipped="0")
    case = ElementTree.SubElement(suite, "testcase", classname="neuralpi.checks", name="completed")
    ElementTree.SubElement(case, "error", message=_xml_text(f"Not validated: {reason}"))
    _write_xml(path, root)


def write_junit(path: PathLike, name: str, findings: Findings, subject: Mapping[str, str]) -> Path:
    """A test case for each check, and one for each of the first scenarios that did not pass.

    `subject` says what was tested, and becomes the properties of the first case.
    """
    suite = ElementTree.Element("testsuite", name=_xml_text(name))

    def case(group: str, title: str) -> ElementTree.Element:
        classname = _xml_text(f"{name}.{group}")
        return ElementTree.SubElement(suite, "testcase", classname=classname, name=_xml_text(title))

    def fault(case: ElementTree.Element, tag: str, message: str, *lines: str) -> None:
        element = ElementTree.SubElement(case, tag, message=_xml_text(message))
        element.text = _xml_text("\n".join(filter(None, lines)))

    def replay(number: int | None) -> str:
        return findings.replay.replace("{number}", str(number)) if number else ""

    for check in findings.checks:
        element = case("checks", check.name)
        if check.passed:
            ElementTree.SubElement(element, "system-out").text = _xml_text(_statement(check))
        else:
            lines = check.meaning, check.advice, replay(check.worst_scenario)
            fault(element, "failure", _statement(check), *lines)
    # Where the verdict is a pass, a requirement's share allows for the scenarios that missed it.
    failed = findings.scenarios.query("not passed").head(
        _SCENARIOS_IN_JUNIT * (not findings.passed)
    )
    for number, status, message in failed[["scenario", "status", "message"]].to_numpy():
        tag = (
            "error"
            if status in PLANT_FAULTS
            else "skipped"
            if status == Status.NOT_RUN
            else "failure"
        )
        text = "It broke a threshold." if status == Status.COMPLETED else f"{status}. {message}"
        fault(case("scenarios", f"scenario {number}"), tag, text, replay(number))
    suite[0].insert(0, properties := ElementTree.Element("properties"))
    for key, value in subject.items():
        ElementTree.SubElement(properties, "property", name=_xml_text(key), value=_xml_text(value))
    root = ElementTree.Element("testsuites")
    root.append(suite)
    for total, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
        for element in (root, suite):
            element.set(total, str(len(list(suite.iter(tag)))))
    suite.set("skipped", str(len(list(suite.iter("skipped")))))
    return _write_xml(Path(path), root)


def _write_xml(path: Path, root: ElementTree.Element) -> Path:
    refuse_foreign(path, is_our_junit, option="--junit")
    ElementTree.indent(root)
    return write_whole(path, ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _statement(check: Check) -> str:
    value = "no finite value" if check.value is None else f"{check.value:.6g} {check.unit}".strip()
    limit = "" if check.limit is None else f"; it must be {check.bound} {check.limit:.7g}"
    if check.share:
        limit += " in {:.4g} of scenarios, and is in {:.4g}, with a lower bound of {:.4g}".format(
            *check.share
        )
    return value + limit


def _xml_text(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)
