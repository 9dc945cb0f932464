"""`[validation.controller]`: the names in a controller file that neuralpi did not export."""

from neuralpi.study.fmu_plant import FmuController
from neuralpi.study.fmu_values import Name


class OtherController(FmuController):
    """What the FMU or ONNX file given with `--controller` calls its signals."""

    states: dict[str, Name] | None = None
    """ONNX only: each input that holds a state, zero at first, and the output that renews it."""
