"""An ONNX file as the controller, ours or someone else's: one inference a sample for all lanes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim._controller import ControllerInfo, refuse_other_setpoints
from cosim._plant import PlantInfo
from export.metadata import read_metadata
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, suggestion
from neuralpi.study.fields import MAX_SCENARIOS
from neuralpi.study.fmu_plant import Mapped
from neuralpi.study.other_controller import OtherController

_FILE = "controller.onnx"
_TYPES = {"tensor(double)": np.float64, "tensor(float)": np.float32}


@dataclass(frozen=True)
class _Wiring:
    """The tensor that carries each signal."""

    y: Mapped
    y_ref: Mapped | None
    eta: Mapped | None
    u: Mapped
    w: Mapped
    states: dict[str, str]


@dataclass(eq=False)
class OnnxSource:
    info: ControllerInfo
    files: dict[str, Path]
    wiring: _Wiring
    setpoint: Any

    def open(self, folder: Path) -> "_OnnxController":
        return _OnnxController(_session(folder / _FILE), self.wiring, self.setpoint)


def onnx_source(
    file: Path,
    names: OtherController | None,
    setpoint: Any,
    plant: PlantInfo,
    columns: tuple[int, int] | None = None,
) -> OnnxSource:
    """The plant's counts of nodes and edges stand in for sizes that the file leaves free.

    `columns` are the counts of observations and of actions, where they are not one for each node.
    """
    metadata = read_metadata(file)
    if "node" in metadata:
        raise InputError(f"{file} controls one node. Give the joint controller, {_FILE}.")
    session = _session(file)
    inputs = {tensor.name: tensor for tensor in session.get_inputs()}
    outputs = {tensor.name: tensor for tensor in session.get_outputs()}
    wiring = _wire(names or OtherController(), inputs, outputs, file)
    for name, tensor in inputs.items():
        is_signal = name in [signal.name for signal in (wiring.y, wiring.eta) if signal]
        _check_input(tensor, file, is_signal=is_signal)

    def width(signal: Mapped | None, free: int) -> int:
        size = inputs[signal.name].shape[1] if signal else 0
        return size if isinstance(size, int) else free

    batch = inputs[wiring.y.name].shape[0]
    if isinstance(batch, int) and batch != 1:
        raise InputError(f"{file} has a fixed batch of {batch}. Export it with a free one, or 1.")
    setpoints, is_batched = _setpoints(inputs[wiring.y_ref.name]) if wiring.y_ref else (0, True)
    must_share = not is_batched and plant.plan is not None and plant.plan.changes_port("y_ref")
    info = ControllerInfo(
        width(wiring.y, columns[0] if columns else plant.nodes),
        width(wiring.eta, plant.edges),
        max_lanes=1 if batch == 1 or must_share else MAX_SCENARIOS,
        sample_time=metadata.get("sample_time"),
        setpoints=setpoints,
    )
    refuse_other_setpoints(info, np.size(setpoint), file)
    if columns and columns[0] != info.nodes:
        raise InputError(
            f"validation.controller.observations: come to {columns[0]} values, but {file} takes "
            f"{info.nodes}. List one for each column of '{wiring.y.name}'."
        )
    actions = columns[1] if columns else info.nodes
    _try_once(_OnnxController(session, wiring, setpoint), info, actions, file)
    return OnnxSource(info, {_FILE: file}, wiring, setpoint)


def _setpoints(tensor: Any) -> tuple[int | None, bool]:
    """How many the input takes for a scenario, and whether each scenario has its own."""
    sizes = [size if isinstance(size, int) else None for size in tensor.shape]
    is_batched = bool(sizes) and sizes[0] is None
    own = sizes[is_batched:]
    return (own[-1] if own else 1), is_batched


class _OnnxController:
    def __init__(self, session: Any, wiring: _Wiring, setpoint: Any) -> None:
        self._session, self._wiring, self._setpoint = session, wiring, setpoint
        self._inputs = {tensor.name: tensor for tensor in session.get_inputs()}
        self._types = {name: _TYPES[tensor.type] for name, tensor in self._inputs.items()}
        self._wanted = list(dict.fromkeys([wiring.u.name, wiring.w.name, *wiring.states.values()]))
        # The `s` of the control law has a column for each node, and that name or no rival.
        named = ["s"] if "s" in wiring.states else list(wiring.states)
        shapes = [self._inputs[name].shape[1:] for name in named]
        self._state = named[0] if shapes == [self._inputs[wiring.y.name].shape[1:]] else None
        self.failures: dict[int, str] = {}

    def start(self, lanes: int) -> None:
        self._feed = {name: self._filled(name, lanes, 0.0) for name in self._wiring.states}
        self._lanes = lanes
        self.aim(np.asarray(self._setpoint))
        self.s: Array | None = self._feed[self._state] if self._state else None
        self.failures = {}

    def aim(self, y_ref: Array) -> None:
        if signal := self._wiring.y_ref:
            y_ref = np.atleast_2d(_converted(signal, y_ref))
            width, is_batched = _setpoints(tensor := self._inputs[signal.name])
            rows, width = self._lanes if is_batched else 1, width or y_ref.shape[1]
            shape = [size if isinstance(size, int) else 1 for size in tensor.shape]
            shape[:is_batched] = [rows] * is_batched
            if len(shape) > is_batched:
                shape[-1] = width
            values = np.broadcast_to(y_ref, (rows, width)).reshape(shape)
            self._feed[signal.name] = values.astype(self._types[signal.name])

    def _filled(self, name: str, lanes: int, value: float) -> Array:
        sizes = self._inputs[name].shape
        free = [lanes] + [1] * len(sizes)
        shape = [size if isinstance(size, int) else free[i] for i, size in enumerate(sizes)]
        return np.full(shape, value, dtype=self._types[name])

    def step(self, sample: int, y: Array, eta: Array) -> None:
        wiring, feed = self._wiring, self._feed
        for signal, values in ((wiring.y, y), (wiring.eta, eta)):
            if signal:
                feed[signal.name] = np.asarray(_converted(signal, values), self._types[signal.name])
        found = dict(zip(self._wanted, self._session.run(self._wanted, feed), strict=True))
        self.u = _converted(wiring.u, np.asarray(found[wiring.u.name], np.float64))
        self.w = _converted(wiring.w, np.asarray(found[wiring.w.name], np.float64))
        for name, renewed in wiring.states.items():
            feed[name] = found[renewed]
        if self._state:
            self.s = feed[self._state]

    def close(self) -> None:
        """The session goes with the process."""


def _converted(signal: Mapped, values: Any) -> Any:
    return values * signal.scale + signal.offset if signal.scale != 1 or signal.offset else values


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
    names: OtherController, inputs: dict[str, Any], outputs: dict[str, Any], file: Path
) -> _Wiring:
    def known(key: str, name: str, among: dict[str, Any]) -> str:
        if name not in among:
            raise InputError(
                f"validation.controller.{key}: {file} has no "
                f"{'input' if among is inputs else 'output'} '{name}'. "
                f"Name one of {', '.join(among)}.{suggestion(name, among)}"
            )
        return name

    def signal(key: str, ours: str, among: dict[str, Any]) -> Mapped | None:
        given = getattr(names, key)
        needed = key in ("measurements", "actions")
        if given is None and needed and (names.observations or names.drives):
            free = [name for name in among if name not in taken]
            ours = free[0] if len(free) == 1 else ours
        if given is None:
            given = [Mapped(name=ours)] if needed or ours in among else []
        if len(given) > 1 or (needed and not given):
            raise InputError(
                f"validation.controller.{key}: has {len(given)} names. "
                "For an ONNX file give one: a tensor with a column for each node."
            )
        for mapped in given:
            known(key, mapped.name, among)
        return given[0] if given else None

    states = names.states
    if states is None:
        states = {name: f"{name}_next" for name in inputs if f"{name}_next" in outputs}
    taken = {*states, *states.values()}
    y, u = signal("measurements", "y", inputs), signal("actions", "u", outputs)
    y_ref, eta = signal("setpoint", "y_ref", inputs), signal("gaps", "eta", inputs)
    assert y and u
    states = {known("states", s, inputs): known("states", to, outputs) for s, to in states.items()}
    if unfed := sorted(inputs.keys() - {each.name for each in (y, y_ref, eta) if each} - {*states}):
        raise InputError(
            f"Nothing feeds the input '{unfed[0]}' of {file}. "
            "Name it under [validation.controller]: as setpoint, as gaps, or in states."
        )
    w = signal("efforts", "w", outputs) if names.efforts or not names.actions else None
    return _Wiring(y, y_ref, eta, u, w or u, states)


def _check_input(tensor: Any, file: Path, *, is_signal: bool) -> None:
    if tensor.type not in _TYPES:
        raise InputError(
            f"The input '{tensor.name}' of {file} is a {tensor.type}. "
            "Export it in float32 or float64."
        )
    if is_signal and len(tensor.shape) != 2:
        raise InputError(
            f"The input '{tensor.name}' of {file} has the shape {tensor.shape}. "
            "Export it as [batch, nodes]."
        )


def _try_once(controller: _OnnxController, info: ControllerInfo, actions: int, file: Path) -> None:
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
        if action.shape != (lanes, actions):
            raise InputError(
                f"{file} gives actions of the shape {list(action.shape)} for measurements of "
                f"{[lanes, info.nodes]}, and {[lanes, actions]} is needed. Say under "
                "[validation.controller] what its observations are, and which actions it drives."
            )


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".")
