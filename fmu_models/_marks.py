"""Telling by its description how an FMU was built."""

import zipfile

from neuralpi.common.files import PathLike

THROUGH_NEURALPI = "built through neuralpi"
"""In the description of an FMU that we had another tool compile."""
_MAX_DESCRIPTION_BYTES = 2**29


def is_our_build(fmu: PathLike) -> bool:
    return any(description_holds(fmu, mark) for mark in ('"modelica_sha256"', THROUGH_NEURALPI))


def description_holds(fmu: PathLike, text: str) -> bool:
    try:
        with zipfile.ZipFile(fmu) as archive, archive.open("modelDescription.xml") as description:
            return text.encode() in description.read(_MAX_DESCRIPTION_BYTES)
    except Exception:  # a damaged archive can raise nearly anything
        return False
