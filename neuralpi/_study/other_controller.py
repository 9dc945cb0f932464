"""`[validation.controller]`: the names in a controller file that neuralpi did not export."""

from neuralpi._study.fields import Section


class ControllerNames(Section):
    """What the file given with `--controller` calls its signals. Left out, the names are ours."""

    y: list[str] | None = None
    """The measurements: an ONNX input [batch, nodes], or an FMU's inputs by name or pattern."""
    y_ref: str | None = None
    """The input that takes the set point."""
    eta: list[str] | None = None
    """The gaps: an ONNX input [batch, edges], or an FMU's inputs by name or pattern."""
    u: list[str] | None = None
    """The actions: an ONNX output [batch, nodes], or an FMU's outputs by name or pattern."""
    w: list[str] | None = None
    """The actions before edge feedback, which costs are charged on. Left out, they are `u`."""
    states: dict[str, str] | None = None
    """ONNX only: each input that holds a state, zero at first, and the output that renews it."""
