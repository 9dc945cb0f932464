"""A controller FMU behind the controller interface: ours, or someone else's with mapped names."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim._controller import Controller, ControllerInfo, refuse_other_setpoints
from cosim._fmu.clock import start_notes
from cosim._fmu.instance import Steps
from cosim._fmu.lanes import Lanes, Setup
from cosim._fmu.ports import Layout, Reader, as_index, distinct
from cosim._fmu.program import plan_program
from cosim._fmu.readout import Readout, before_step, split_first
from cosim._fmu.starts import fixed_start_values, refuse_unknown
from export.metadata import read_metadata
from fmu_models.reading.description import read_description
from fmu_models.reading.names import (
    DRIVE,
    PRESET_REAL,
    READ,
    Names,
    Role,
    Selection,
    refuse_repeats,
    require,
    signals_or_own,
)
from fmu_models.reading.settings import resolve_settings
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.study.fmu_plant import FmuController, Mapped
from neuralpi.study.schema import Study

_KEY = "validation.controller"
_IN_WORKER = "controller.fmu"


@dataclass(frozen=True, eq=False)
class _Wiring:
    y: Selection
    y_ref: Selection
    eta: Selection
    u: Selection
    w: Selection
    s: Selection
    """Only our own FMU is known to show the state of the control law."""


@dataclass(eq=False)
class FmuControllerSource:
    info: ControllerInfo
    files: dict[str, Path]
    setup: Setup
    wiring: _Wiring
    start_values: Array
    readout: Readout

    def open(self, folder: Path) -> Controller:
        return _FmuController(self, Lanes(self.setup, folder / _IN_WORKER, folder))


def controller_source(study: Study, file: PathLike) -> FmuControllerSource:
    """Names come from `[validation.controller]`, or else are those of our own export."""
    config = study.validation.controller or FmuController()
    if getattr(config, "states", None):
        raise InputError(
            f"{_KEY}.states: is only for an ONNX file. An FMU keeps its own; remove it."
        )
    for key in ("observations", "drives"):
        if getattr(config, key, None) is not None:
            raise InputError(
                f"{_KEY}.{key}: is only for an ONNX file. Name an FMU's variables, each with its "
                "scale, as measurements and actions."
            )
    description = read_description(Path(file), config.max_unpacked_mb)
    metadata = read_metadata(file)
    if "node" in metadata:
        raise InputError(f"{file} controls one node. Give the joint controller, {_IN_WORKER}.")
    names, presets = resolve_settings(description, config.parameters, f"{_KEY}.parameters")
    wiring = _wire(config, names, is_own="weights_sha256" in metadata)
    read = Layout([*wiring.u.elements, *wiring.w.elements, *wiring.s.elements])
    readout = Readout.AFTER_STEP
    if config.read == "before_step":
        outputs = distinct([*wiring.u.elements, *wiring.w.elements])
        inputs = distinct([*wiring.y.elements, *wiring.eta.elements])
        readout = before_step(description, config.interface, outputs, inputs, _KEY)
    if readout is Readout.IN_EXCHANGE:
        config = config.model_copy(update={"interface": "model-exchange"})
    # It decides at the last sample too, and the two parts of a step may round beyond that one.
    program = plan_program(description, config, study, _KEY, extra_samples=2)
    program = replace(program, event_mode=readout is Readout.IN_EVENT_MODE)
    given = [*wiring.y.elements, *wiring.eta.elements, *wiring.y_ref.elements]
    refuse_repeats(given, _KEY)
    written = Layout([*given, *presets.elements])
    row = fixed_start_values(written, presets, f"{_KEY}.parameters")
    info = ControllerInfo(
        len(wiring.y),
        len(wiring.eta),
        program.max_instances,
        metadata.get("sample_time"),
        (
            *program.clock.notes("controller"),
            *start_notes(description, program.clock, "controller", _KEY),
            *readout.notes(),
        ),
        len(wiring.y_ref),
        all(one.variable.is_drivable for one in wiring.y_ref.elements),
    )
    refuse_other_setpoints(info, np.size(study.controller.setpoint), file)
    if wiring.y_ref:
        setpoint = wiring.y_ref.convert(np.array(study.controller.setpoint))
        row[written.columns(wiring.y_ref.elements)] = setpoint
    refuse_unknown(written, row, f"{_KEY}.parameters")
    setup = Setup(program, written, presets.texts, read)
    files = {_IN_WORKER: description.file.absolute()}
    return FmuControllerSource(info, files, setup, wiring, row, readout)


def _wire(config: FmuController, names: Names, is_own: bool) -> _Wiring:
    def part(name: str, stem: str, role: Role) -> Selection:
        return signals_or_own(names, getattr(config, name), stem, role, f"{_KEY}.{name}")

    y, u = part("measurements", "y", DRIVE), part("actions", "u", READ)
    for name, causality, found in (("measurements", "input", y), ("actions", "output", u)):
        need = f"{names.offer(causality)} Name one for each node."
        require(found, len(found), names, f"{_KEY}.{name}", need)
    each = f"Name one for each of the {len(y)} measurements."
    require(u, len(y), names, f"{_KEY}.actions", each)
    w = part("efforts", "w", READ) if config.efforts or not config.actions else u
    w = require(w or u, len(y), names, f"{_KEY}.efforts", each)
    if config.setpoint is None and not (names.has("y_ref") or names.has("y_ref[1]")):
        raise InputError(
            f"{_KEY}.setpoint: {names.file} has no y_ref. Name the variable that takes the set "
            "point, or write setpoint = [] if the FMU has its own."
        )
    setpoint = [Mapped(name="y_ref")] if config.setpoint is None else config.setpoint
    y_ref = names.select(setpoint, PRESET_REAL, f"{_KEY}.setpoint")
    s = names.numbered("s", READ) if is_own else []
    return _Wiring(y, y_ref, part("gaps", "eta", DRIVE), u, w, Selection.of(s))


class _FmuController:
    """Instances are initialised at the first step, so that they start from real measurements."""

    def __init__(self, source: FmuControllerSource, lanes: Lanes) -> None:
        self._source, self._lanes, self._clock = source, lanes, source.setup.program.clock
        wiring, written, read = source.wiring, source.setup.written, source.setup.read
        self._inputs: list[tuple[Selection, Any]] = [
            (signals, as_index(written.columns(signals.elements)))
            for signals in (wiring.y, wiring.eta)
        ]
        self._readers = [Reader(read, signals) for signals in (wiring.u, wiring.w, wiring.s)]
        self.start(0)

    def start(self, lanes: int) -> None:
        self._values = np.tile(self._source.start_values, (lanes, 1))
        self.u, self.w = np.zeros((2, lanes, self._source.info.nodes))
        self.s: Array | None = np.zeros_like(self.u) if self._source.wiring.s else None
        self.failures: dict[int, str] = {}
        self._is_aimed = False

    def aim(self, y_ref: Array) -> None:
        if signals := self._source.wiring.y_ref:
            columns = self._source.setup.written.columns(signals.elements)
            self._values[:, columns], self._is_aimed = signals.convert(y_ref), True

    def step(self, sample: int, y: Array, eta: Array) -> None:
        if sample % self._clock.hold:
            return
        for (signals, columns), values in zip(self._inputs, (y, eta), strict=True):
            if signals:
                self._values[:, columns] = signals.convert(values)
        if sample == 0:
            self._initialise()
        elif self._is_aimed:
            self._lanes.put(self._setpoint_port, self._values)
        self._is_aimed = False
        self._lanes.put(self._port, self._values)
        clock, readout = self._clock, self._source.readout
        steps: Steps = clock.steps(sample)
        if readout is Readout.AFTER_SHORT_STEP:
            short, steps = split_first(steps)
            self._lanes.advance(short, clock.fmu_time(sample))
        elif readout in (Readout.IN_EXCHANGE, Readout.IN_EVENT_MODE):
            self._lanes.advance([], clock.fmu_time(sample))
        if readout is not Readout.AFTER_STEP:
            self._read()
        self._lanes.advance(steps, clock.fmu_time(sample + clock.hold))
        if readout is Readout.AFTER_STEP:
            self._read()

    def close(self) -> None:
        self._lanes.close()

    def _initialise(self) -> None:
        self._lanes.start(self._values)
        self._lanes.failures |= self.failures
        self.failures = self._lanes.failures
        elements = [element for signals, _ in self._inputs for element in signals.elements]
        self._port = self._lanes.port(distinct(elements))
        self._setpoint_port = self._lanes.port(distinct(self._source.wiring.y_ref.elements))

    def _read(self) -> None:
        self._readers[0].read(self._lanes.readings, self.u)
        self._readers[1].read(self._lanes.readings, self.w)
        if self.s is not None:
            self.s = np.empty_like(self.s)  # the master may still hold the state before this step
            self._readers[2].read(self._lanes.readings, self.s)
