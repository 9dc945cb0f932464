"""An ONNX file as the controller, ours or someone else's: one inference a sample for all lanes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim._controller import ControllerInfo
from cosim._plant import PlantInfo
from export._metadata import read_metadata
from neuralpi._arrays import Array
from neuralpi._errors import InputError, suggestion
from neuralpi._study.fields import MAX_SCENARIOS
from neuralpi._study.other_controller import ControllerNames

_FILE = "controller.onnx"
_TYPES = {"tensor(double)": np.float64, "tensor(float)": np.float32}


@dataclass(frozen=True)
class _Wiring:
    """The tensor that carries each signal."""

    y: str
    y_ref: str | None
    eta: str | None
    u: str
    w: str
    states: dict[str, str]


@dataclass(frozen=True, eq=False)
class OnnxSource:
    info: ControllerInfo
    files: dict[str, Path]
    wiring: _Wiring
    setpoint: float

    def open(self, folder: Path) -> "_OnnxController":
        return _OnnxController(_session(folder / _FILE), self.wiring, self.setpoint)


def onnx_source(
    file: Path, names: ControllerNames | None, setpoint: float, plant: PlantInfo
) -> OnnxSource:
    """The plant's counts of nodes and edges stand in for sizes that the file leaves free."""
    metadata = read_metadata(file)
    if "node" in metadata:
        raise InputError(f"{file} controls one node. Give the joint controller, {_FILE}.")
    session = _session(file)
    inputs = {tensor.name: tensor for tensor in session.get_inputs()}
    outputs = {tensor.name: tensor for tensor in session.get_outputs()}
    wiring = _wire(names or ControllerNames(), inputs, outputs, file)
    for name, tensor in inputs.items():
        _check_input(tensor, file, is_setpoint=name == wiring.y_ref, is_state=name in wiring.states)

    def width(name: str | None, free: int) -> int:
        size = inputs[name].shape[1] if name else 0
        return size if isinstance(size, int) else free

    batch = inputs[wiring.y].shape[0]
    if isinstance(batch, int) and batch != 1:
        raise InputError(f"{file} has a fixed batch of {batch}. Export it with a free one, or 1.")
    info = ControllerInfo(
        width(wiring.y, plant.nodes),
        width(wiring.eta, plant.edges),
        max_lanes=1 if batch == 1 else MAX_SCENARIOS,
        sample_time=metadata.get("sample_time"),
    )
    _try_once(_OnnxController(session, wiring, setpoint), info, file)
    return OnnxSource(info, {_FILE: file}, wiring, setpoint)


class _OnnxController:
    def __init__(self, session: Any, wiring: _Wiring, setpoint: float) -> None:
        self._session, self._wiring, self._setpoint = session, wiring, setpoint
        self._inputs = {tensor.name: tensor for tensor in session.get_inputs()}
        self._types = {name: _TYPES[tensor.type] for name, tensor in self._inputs.items()}
        self._wanted = list(dict.fromkeys([wiring.u, wiring.w, *wiring.states.values()]))
        # Only a single state with a column for each node is the `s` of the control law.
        shapes = [self._inputs[name].shape[1:] for name in wiring.states]
        shows_state = shapes == [self._inputs[wiring.y].shape[1:]]
        self._state = next(iter(wiring.states)) if shows_state else None
        self.failures: dict[int, str] = {}

    def start(self, lanes: int) -> None:
        self._feed = {name: self._filled(name, lanes, 0.0) for name in self._wiring.states}
        if name := self._wiring.y_ref:
            self._feed[name] = self._filled(name, lanes, self._setpoint)
        self.s: Array | None = self._feed[self._state] if self._state else None
        self.failures = {}

    def _filled(self, name: str, lanes: int, value: float) -> Array:
        sizes = self._inputs[name].shape
        free = [lanes] + [1] * len(sizes)
        shape = [size if isinstance(size, int) else free[i] for i, size in enumerate(sizes)]
        return np.full(shape, value, dtype=self._types[name])

    def step(self, sample: int, y: Array, eta: Array) -> None:
        wiring, feed = self._wiring, self._feed
        feed[wiring.y] = y.astype(self._types[wiring.y], copy=False)
        if wiring.eta:
            feed[wiring.eta] = eta.astype(self._types[wiring.eta], copy=False)
        found = dict(zip(self._wanted, self._session.run(self._wanted, feed), strict=True))
        self.u = found[wiring.u].astype(np.float64, copy=False)
        self.w = found[wiring.w].astype(np.float64, copy=False)
        for name, renewed in wiring.states.items():
            feed[name] = found[renewed]
        if self._state:
            self.s = feed[self._state]

    def close(self) -> None:
        """The session goes with the process."""


def _session(file: Path) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(file.read_bytes(), options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no narrower base
        raise InputError(
            f"ONNX Runtime cannot load {file}: {_one_line(error)}. "
            "Export it again as a single file, with standard operators."
        ) from None


def _wire(
    names: ControllerNames, inputs: dict[str, Any], outputs: dict[str, Any], file: Path
) -> _Wiring:
    def known(key: str, name: str, among: dict[str, Any]) -> str:
        if name not in among:
            raise InputError(
                f"validation.controller.{key}: {file} has no "
                f"{'input' if among is inputs else 'output'} '{name}'. "
                f"Name one of {', '.join(among)}.{suggestion(name, among)}"
            )
        return name

    def given(key: str) -> str | None:
        value = getattr(names, key)
        if isinstance(value, list) and len(value) != 1:
            raise InputError(
                f"validation.controller.{key}: has {len(value)} names. "
                "For an ONNX file give one: a tensor with a column for each node."
            )
        return value[0] if isinstance(value, list) else value

    def optional(key: str, among: dict[str, Any]) -> str | None:
        name = given(key)
        return known(key, name, among) if name else key if key in among else None

    y, u = known("y", given("y") or "y", inputs), known("u", given("u") or "u", outputs)
    states = names.states
    if states is None:
        states = {name: f"{name}_next" for name in inputs if f"{name}_next" in outputs}
    states = {known("states", s, inputs): known("states", to, outputs) for s, to in states.items()}
    y_ref, eta = optional("y_ref", inputs), optional("eta", inputs)
    if unfed := sorted(inputs.keys() - {y, y_ref, eta, *states}):
        raise InputError(
            f"Nothing feeds the input '{unfed[0]}' of {file}. "
            "Name it under [validation.controller] as y_ref, as eta or in states."
        )
    return _Wiring(y, y_ref, eta, u, optional("w", outputs) or u, states)


def _check_input(tensor: Any, file: Path, *, is_setpoint: bool, is_state: bool) -> None:
    if tensor.type not in _TYPES:
        raise InputError(
            f"The input '{tensor.name}' of {file} is a {tensor.type}. "
            "Export it in float32 or float64."
        )
    if not (is_setpoint or is_state or len(tensor.shape) == 2):
        raise InputError(
            f"The input '{tensor.name}' of {file} has the shape {tensor.shape}. "
            "Export it as [batch, nodes]."
        )


def _try_once(controller: _OnnxController, info: ControllerInfo, file: Path) -> None:
    lanes = min(2, info.max_lanes)
    controller.start(lanes)
    try:
        for sample in range(2):  # the second takes the state that the first gave
            controller.step(sample, np.zeros((lanes, info.nodes)), np.zeros((lanes, info.edges)))
    except Exception as error:
        raise InputError(
            f"{file} cannot be run: {_one_line(error)}. "
            "Check the names under [validation.controller], and that the batch is the first axis."
        ) from None
    for action in (controller.u, controller.w):
        if action.shape != (lanes, info.nodes):
            raise InputError(
                f"{file} gives actions of the shape {list(action.shape)} for measurements of "
                f"{[lanes, info.nodes]}. Give a controller with one action for each measurement."
            )


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".")
