"""`[validation.controller]`: the names in a controller file that neuralpi did not export."""

import re

from neuralpi.study.fmu_plant import FmuController, MappedList
from neuralpi.study.fmu_values import Name

_OBSERVED = re.compile(r"(y|e|y_ref|u|gaps)(?:\[(\*|[1-9]\d{0,8})\])?")


def observed_signal(name: str) -> tuple[str, int | None] | None:
    """`e[2]` as `e` and 2, and `e` with None. None for a variable of the plant."""
    found = _OBSERVED.fullmatch(name)
    return (found[1], int(found[2]) if (found[2] or "").isdigit() else None) if found else None


class OtherController(FmuController):
    """What the FMU or ONNX file given with `--controller` calls its signals."""

    states: dict[str, Name] | None = None
    """ONNX only: each input that holds a state, zero at first, and the output that renews it."""
    observations: MappedList | None = None
    """ONNX only: what fills the columns of `measurements`, in order: y, e, y_ref, the last u, gaps,
    an entry such as e[2], or a variable or pattern of the plant. Left out, y."""
    drives: MappedList | None = None
    """ONNX only: what each column of `actions` sets, such as u[2]. Left out, every u in order."""
