"""What is corrected in the description of an FMU that OpenModelica has built for us."""

import io
import json
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from fmu_models._marks import THROUGH_NEURALPI

_DESCRIPTION = "modelDescription.xml"
_INITIAL_SECTIONS = ("initial", "initial-lambda0", "removed-initial", "start")


def corrected(fmu: Path, equations: Path, model: str) -> bytes:
    """The FMU under its model's name, with those parameters tunable that really are.

    OpenModelica declares none so, but its running equations read each from where it is set.
    `equations` is its list of what each equation reads, `*_info.json`.
    """
    packed = io.BytesIO()
    with zipfile.ZipFile(fmu) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        root = ElementTree.fromstring(old.read(_DESCRIPTION))
        root.set("modelName", model)
        root.set("generationTool", f"{root.get('generationTool', '')}, {THROUGH_NEURALPI}")
        events = "".join(old.read(x).decode("latin-1") for x in old.namelist() if "_05evt.c" in x)
        tunable = _read_only_while_running(equations) - _sampling_parameters(events)
        for variable in root.iter("ScalarVariable"):
            is_real = variable.find("Real") is not None
            if is_real and variable.get("causality") == "parameter":
                variable.set(
                    "variability", "tunable" if variable.get("name") in tunable else "fixed"
                )
        for entry in old.infolist():
            text = entry.filename == _DESCRIPTION and ElementTree.tostring(root, "UTF-8")
            new.writestr(entry, text or old.read(entry))
    return packed.getvalue()


def _read_only_while_running(equations: Path) -> set[str]:
    """A parameter from which another value is worked out once must stay fixed."""
    try:
        listed = json.loads(equations.read_bytes(), strict=False)["equations"]
    except (OSError, ValueError, KeyError):
        return set()
    by_number = {entry.get("eqIndex"): entry for entry in listed}
    running: set[str] = set()
    once: set[str] = set()
    for entry in listed:
        meant = by_number[entry["equation"][0]] if entry.get("tag") == "alias" else entry
        if entry.get("section") == "regular":
            running.update(meant.get("uses", ()))
        elif entry.get("section") not in _INITIAL_SECTIONS and meant.get("defines"):
            once.update(meant.get("uses", ()))
    return running - once


def _sampling_parameters(events: str) -> set[str]:
    """Those in `sample(start, interval)`, which the list of equations leaves out."""
    lines = [line for line in events.splitlines() if "samplesInfo" in line]
    return {name for line in lines for name in re.findall(r"/\* (\S+) PARAM \*/", line)}
