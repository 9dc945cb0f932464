"""The inputs on which an export is tried before it is written, and the comparison."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import onnxruntime

from neuralpi.common.arrays import Array
from neuralpi.common.errors import NeuralPIError
from neuralpi.systems.functions import Curve, Function
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.system import trace_step
from neuralpi.tracing.ops import NUMPY

TOLERANCE = 1e-12
"""Absolute up to a size of 1; beyond that, relative to the largest value in the row."""

Reference = Callable[[Mapping[str, Array]], dict[str, Array]]
_ROWS = 192


class MismatchError(NeuralPIError):
    """A file does not compute the law that it should."""


class Cases(NamedTuple):
    inputs: dict[str, Array]
    outputs: dict[str, Array]


def probe(law: ControlLaw, reference: Reference | None = None) -> Cases:
    """Inputs on, between and beyond the knots and past the limits, with `reference`'s outputs.

    Without a reference, NumPy runs the law.
    """
    random = np.random.default_rng(0)
    y_ref = law.setpoint + random.uniform(-1, 1, (_ROWS, 1))
    y = y_ref - _arguments(law.p, law.nodes, law.limit, random)
    s = _arguments(law.r, law.nodes, law.limit, random)
    inputs = {"y": y, "y_ref": y_ref, "s": s}
    if edges := law.edge_feedback:
        eta = edges.rest + _arguments(edges.psi, edges.graph.edges, edges.limit, random)
        inputs["eta"] = eta
    with np.errstate(all="ignore"):  # `compare` reports what is not finite
        outputs = reference(inputs) if reference else trace_step(law).evaluate(NUMPY, inputs)
    return Cases(inputs, outputs)


def _arguments(
    function: Function, width: int, limit: Array | float | None, random: np.random.Generator
) -> Array:
    """[rows, width]: a third near knots, a third over six decades, a third far out."""
    shape = (_ROWS // 3, width)
    near, reach = random.uniform(-1, 1, shape), np.full(width, 10.0)
    if isinstance(function, Curve):
        knots, end_slope = function.knots, np.abs(function.slopes[:, [0, -1]]).min(axis=1)
        near = knots[np.arange(width), random.integers(knots.shape[1], size=shape)]
        near = near * random.choice([0.99, 1.0, 1.01], shape)
        rise = 1.0 if limit is None else limit
        reach = np.abs(knots).max(axis=1) + rise / np.where(end_slope > 0, end_slope, 1.0)
    spread = reach * 10 ** random.uniform(-6, 0, shape) * random.choice([-1, 1], shape)
    far = reach * random.uniform(1.1, 2, shape) * random.choice([-1, 1], shape)
    return np.concatenate([near, spread, far])


def check_onnx(content: bytes, cases: Cases) -> None:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # a failure comes as an exception too
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    results = session.run(list(cases.outputs), cases.inputs)
    compare("ONNX Runtime", dict(zip(cases.outputs, results, strict=True)), cases.outputs)


def compare(runner: str, actual: Mapping[str, Array], expected: Mapping[str, Array]) -> None:
    for name, wanted in expected.items():
        with np.errstate(all="ignore"):
            size = np.abs(wanted).max(axis=1, keepdims=True, initial=1.0)
            error = np.max(np.abs(actual[name] - wanted) / size)
        if not error <= TOLERANCE:
            raise MismatchError(
                f"The export failed its own check, and was not written: {runner} gives a '{name}' "
                f"that is {error:.3g} from the controller's, and {TOLERANCE:g} is allowed. "
                "If the run's study or checkpoint was edited, restore it or train again."
            )
