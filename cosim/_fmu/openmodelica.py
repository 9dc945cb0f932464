"""How often to step an FMU from OpenModelica, which declares 2 ms whatever its model.

It integrates by CVODE if it was built so, and else takes one step of Euler's method in each call.
Either way it finds a state event, and records a delayed signal, only at the end of a call.
"""

import re

from fmu_models.reading.archive import open_archive
from fmu_models.reading.description import Description

MOST_EULER_STEPS = 1000
_MOST_CVODE_STEPS = 20
_CVODE = re.compile(rb'"s"\s*:\s*"cvode"')


def solver_of(description: Description) -> str | None:
    """Either "cvode" or "euler"; None for an FMU of another tool."""
    if "OpenModelica" not in (description.model.generationTool or ""):
        return None
    with open_archive(description.file, float("inf")) as archive:  # its size has been checked
        flags = [name for name in archive.entries if re.fullmatch(r"resources/.*_flags.json", name)]
        return "cvode" if any(_CVODE.search(archive.read(name)) for name in flags) else "euler"


def shortest_step(description: Description, sample_time: float) -> float:
    """Of those that are worth taking, where the study gives none."""
    most = {"cvode": _MOST_CVODE_STEPS, "euler": MOST_EULER_STEPS}.get(solver_of(description) or "")
    return sample_time / most if most else 0.0


def stepping_notes(description: Description, step: float, key: str) -> list[str]:
    """For co-simulation."""
    solver, remedy = solver_of(description), f"give a shorter {key}.step"
    if description.model.modelExchange:
        remedy += f', or set {key}.interface = "model-exchange"'
    if solver == "euler":
        return [
            f"OpenModelica built the plant to integrate by Euler's method, here in steps of "
            f"{step:g} s. For more accuracy, {remedy}."
        ]
    if solver and description.model.numberOfEventIndicators:
        return [f"The plant finds its events up to {step:g} s late. If that matters, {remedy}."]
    return []
