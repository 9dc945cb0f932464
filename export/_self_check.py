"""The inputs on which an export is tried before it is written, and the comparison."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import onnxruntime

from neuralpi.common.arrays import Array
from neuralpi.common.errors import NeuralPIError
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.system import System, trace_step
from neuralpi.tracing.ops import NUMPY
from neuralpi.tracing.symbols import Symbol
from neuralpi.tracing.trace import Trace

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
    random, step, ports = np.random.default_rng(0), trace_step(law), law.inputs | law.states
    inputs = {
        name: port.default + _arguments(None, np.full(port.size, 1.0), random)
        for name, port in ports.items()
    }
    steered: dict[str, list[Symbol]] = {}
    for node in step.nodes:
        if node.op == "curve":
            needs = Trace({"x": node.args[0]}).inputs
            if name := next((k for k in ports if k in needs and ports[k].size == node.width), None):
                steered.setdefault(name, []).append(node)
    with np.errstate(all="ignore"):  # `compare` reports what is not finite
        for name, curves in steered.items():
            for turn, node in enumerate(curves):  # those of one input share its rows
                wanted = _arguments(node.args[1].data, _largest_limits(step, node.width), random)
                rows = slice(turn, None, len(curves))
                inputs[name][rows] = _steer(node.args[0], wanted, inputs, name)[rows]
        return Cases(inputs, reference(inputs)) if reference else one_step(law, inputs)


def one_step(system: System, inputs: dict[str, Array]) -> Cases:
    """A step in NumPy, from the inputs and each state X to the outputs and each X_next."""
    state, given = ({k: inputs[k] for k in ports} for ports in (system.states, system.inputs))
    with np.errstate(all="ignore"):
        after, outputs = system.step(NUMPY, state, given)
    outputs |= {f"{name}_next": x for name, x in after.items()}
    return Cases(inputs, {k: np.broadcast_to(x, (_ROWS, x.shape[-1])) for k, x in outputs.items()})


def _arguments(curve: Curve | None, rise: Array, random: np.random.Generator) -> Array:
    """[rows, width]: a third near knots, a third over six decades, and a third beyond `rise`."""
    width = len(rise)
    shape = (_ROWS // 3, width)
    near, reach = random.uniform(-1, 1, shape), np.full(width, 10.0)
    if curve:
        knots, end_slope = curve.knots, np.abs(curve.slopes[:, [0, -1]]).min(axis=1)
        near = knots[np.arange(width), random.integers(knots.shape[1], size=shape)]
        near = near * random.choice([0.99, 1.0, 1.01], shape)
        reach = np.abs(knots).max(axis=1) + rise / np.where(end_slope > 0, end_slope, 1.0)
    spread = reach * 10 ** random.uniform(-6, 0, shape) * random.choice([-1, 1], shape)
    far = reach * random.uniform(1.1, 2, shape) * random.choice([-1, 1], shape)
    return np.concatenate([near, spread, far])


def _largest_limits(step: Trace, width: int) -> Array:
    """The largest size of anything that a signal of this width is limited to; else 1."""
    limits = [
        np.broadcast_to(np.where(np.isfinite(arg.data), np.abs(arg.data), 0.0), width)
        for node in step.nodes
        if node.op in ("maximum", "minimum") and node.width == width
        for arg in node.args
        if arg.op == "constant"
    ]
    largest = np.max([np.zeros(width), *limits], axis=0)
    return np.where(largest > 0, largest, 1.0)


def _steer(signal: Symbol, wanted: Array, inputs: dict[str, Array], name: str) -> Array:
    """The input that gives a signal this value. Coming from far out steps over a dead band."""
    trace = Trace({"x": signal})

    def at(values: Array) -> Array:
        return trace.evaluate(NUMPY, inputs | {name: values})["x"]

    far = 1e6 * (1 + np.abs(inputs[name]))
    slope = (at(2 * far) - at(far)) / far
    values = np.where((wanted < 0) == (slope < 0), far, -far)
    for _ in range(2):
        values = values + (wanted - at(values)) / slope
    return np.where(np.isfinite(values), values, inputs[name])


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
