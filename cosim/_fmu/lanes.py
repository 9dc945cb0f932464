"""Instances of one FMU side by side, one for each scenario of a batch."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cosim._fmu.event_mode import EventModeInstance
from cosim._fmu.instance import Instance, InstanceError, Steps, phase_of
from cosim._fmu.library import Library
from cosim._fmu.lockstep import Lockstep, compiled_loop
from cosim._fmu.ports import Layout, Port, make_port
from cosim._fmu.program import Program
from cosim._fmu.through_fmpy import through_fmpy
from cosim._fmu.work_folders import WorkFolders
from cosim._masters import USES_FMPY
from cosim._plant import BatchLostError
from fmu_models.reading.description import Variable
from neuralpi.common.arrays import Array

_ONE_INSTANCE = " If it allows only one instance in a process, set max_instances = 1."


@dataclass(frozen=True, eq=False)
class Setup:
    """An FMU, and the variables that are ever set or read."""

    program: Program
    written: Layout
    texts: Mapping[Variable, Sequence[str]]
    read: Layout


class Lanes:
    """A lane that fails enters `failures`, keeps its last readings, and is stepped no more.

    A fatal status ends all lanes: if others were running, it raises `BatchLostError`.
    """

    def __init__(self, setup: Setup, file: Path, folder: Path) -> None:
        self._setup, self._program = setup, setup.program
        self._library = Library(setup.program, file, folder)
        self._folders = WorkFolders(None if setup.program.is_own else self._library.root)
        self._instances: list[Instance] = []
        self._lockstep: Lockstep | None = None
        self._is_spent, self._retired, self._advances = False, 0, 0
        self._outputs: Port = ()
        self._pending: Port = ()
        self.readings = np.zeros((0, setup.read.size))
        self.failures: dict[int, str] = {}

    def port(self, variables: Iterable[Variable]) -> Port:
        """Buffers for setting these variables in the current batch."""
        return make_port(self._setup.written, variables, self._program.version, len(self.readings))

    def stop_at(self, time: float) -> None:
        """Give the batches that begin from now on another stop time."""
        self._program = self._library.program = replace(self._program, stop_time=time)

    def start(self, values: Array) -> None:
        """Begin a batch. `values` has a row for each lane, laid out as `written`."""
        with self._folders:
            self._start(values)

    def _start(self, values: Array) -> None:
        self._free_all()
        if self._is_spent or self._library.is_corrupt:
            self._library.reload()
        self._is_spent, self._retired, self._advances = self._program.reloads, 0, 0
        read, lanes = self._setup.read, len(values)
        self.readings, self.failures = np.zeros((lanes, read.size)), {}
        self._outputs = make_port(read, read.variables, self._program.version, lanes)
        phases: list[list[Variable]] = [[], [], []]
        for variable in self._setup.written.variables:
            phases[phase_of(variable)].append(variable)
        ports = [self.port(variables) for variables in phases]
        for block in (block for port in ports for block in port):
            block.fill(values)
        kind = self._kind()
        for lane in range(lanes):
            self._start_lane(lane, kind(self._library), ports)
        if kind is Instance and (loop := compiled_loop()):
            folders = self._folders.paths
            self._lockstep = Lockstep(loop, self._library, self._instances, folders, self._outputs)
        self._pending = ports[2]  # Hopsan's FMUs, for one, clear their inputs as they initialise
        self._collect(self._program.clock.fmu_time(0))

    def put(self, port: Port, values: Array) -> None:
        """Have these variables set to their columns of `values` before the next step."""
        for block in port:
            block.fill(values)
        self._pending += port

    def advance(self, steps: Steps, time: float) -> None:
        """Set what was put, take the steps, and read the outputs at the FMU's `time`.

        Only an instance whose events the master handles may be given no step.
        """
        with self._folders:
            self._advance(steps, time)

    def _advance(self, steps: Steps, time: float) -> None:
        inputs, self._pending = self._pending, ()
        if len(self.failures) > self._retired:  # the master adds the lanes that diverge
            for lane in self.failures:
                self._retire(lane)
            self._retired = len(self.failures)
        advance = self._advance_each  # which alone knows that an FMU may end at its stop time
        if self._lockstep and not self._program.is_over(time):
            advance = self._lockstep.advance
        for lane, error in advance(inputs, steps):
            self._fail(lane, str(error), self._instances[lane].time if steps else time)
        self._collect(time)
        self._advances += 1
        if self._advances.bit_count() == 1:  # ever more seldom, so that it costs nothing
            self._refuse_shared_state(time)

    def jacobian(self, of: Layout, by: Layout) -> Array:
        """The first lane's directional derivatives, for an FMU that offers them."""
        unknowns, knowns = (
            np.array([one.reference for one in each.variables], dtype=np.uint32)
            for each in (of, by)
        )
        named = unknowns.ctypes.data, len(unknowns), knowns.ctypes.data, len(knowns)
        columns = np.zeros((by.size, of.size))
        with self._folders:
            self._folders.enter(0)
            for seed, column in zip(np.eye(by.size), columns, strict=True):
                buffers = [seed.ctypes.data, by.size, column.ctypes.data, of.size]
                buffers = buffers if self._program.version == 3 else buffers[::2]
                self._instances[0].call("GetDirectionalDerivative", *named, *buffers)
        return columns.T

    def close(self) -> None:
        try:
            with self._folders:
                self._free_all()
        finally:
            self._library.close()

    def _kind(self) -> type[Instance]:
        kind: type[Instance] = EventModeInstance if self._program.event_mode else Instance
        if self._program.integrated:
            from cosim._fmu.exchange import IntegratedInstance  # loads CVode

            kind = IntegratedInstance
        return through_fmpy(kind) if USES_FMPY.get() else kind

    def _start_lane(self, lane: int, instance: Instance, ports: Sequence[Port]) -> None:
        others = {one.handle for one in self._instances} - {None}
        self._instances.append(instance)
        self._folders.enter_new()
        try:
            instance.create()
            if instance.handle in others:
                instance.handle = None
                raise InstanceError("gave two scenarios the same instance")
            instance.initialise(lane, ports, self._setup.texts)
            self._folders.stay(lane)
            instance.get(self._outputs, lane)
        except InstanceError as error:
            is_crowded = others and not instance.handle
            self._fail(lane, str(error), instance.time, _ONE_INSTANCE if is_crowded else "")

    def _advance_each(self, inputs: Port, steps: Steps) -> Iterator[tuple[int, InstanceError]]:
        for lane, instance in enumerate(self._instances):
            if instance.handle:
                self._folders.enter(lane)
                try:
                    instance.advance(inputs, lane, steps)
                    instance.get(self._outputs, lane)
                except InstanceError as error:
                    yield lane, error

    def _collect(self, time: float) -> None:
        for block in self._outputs:
            if not np.isfinite(block.values).all():
                for lane in np.flatnonzero(~np.isfinite(block.values).all(axis=1)).tolist():
                    self._fail(lane, f"gave {self._first_not_finite(lane)}", time)
        for block in self._outputs:
            self.readings[:, block.columns] = block.values

    def _refuse_shared_state(self, time: float) -> None:
        """Global variables would mix scenarios in silence, so the first lane is read again."""
        live = [lane for lane, instance in enumerate(self._instances) if instance.handle]
        if len(live) < 2:
            return
        first, before = live[0], self.readings[live[0]]
        self._folders.enter(first)
        try:
            self._instances[first].get(self._outputs, first)
            if np.allclose(again := self._row(first), before, rtol=1e-6, atol=1e-9):
                return
            self._instances[first].get(self._outputs, first)
        except InstanceError as error:
            self._fail(first, str(error), time)
            return
        if np.array_equal(self._row(first), again):  # else it draws noise at every reading
            cause = "changed one instance's outputs when another was stepped"
            for lane in live:
                self._fail(lane, cause, time, _ONE_INSTANCE)

    def _row(self, lane: int) -> Array:
        row = np.zeros(self._setup.read.size)
        for block in self._outputs:
            row[block.columns] = block.values[lane]
        return row

    def _first_not_finite(self, lane: int) -> str:
        row = self._row(lane)
        names = [one.name for one in self._setup.read.variables for _ in range(one.size)]
        column = int(np.argmin(np.isfinite(row)))
        return f"{'NaN' if math.isnan(row[column]) else row[column]} for '{names[column]}'"

    def _fail(self, lane: int, cause: str, time: float, remedy: str = "") -> None:
        instance = self._instances[lane]
        self.failures[lane] = (
            f"{self._program.name} {cause} at t = {time:.12g} s.{remedy}{instance.messages.last()}"
        )
        self._retire(lane)
        for block in self._outputs:
            block.values[lane] = self.readings[lane, block.columns]

    def _retire(self, lane: int) -> None:
        self._folders.enter(lane)
        self._instances[lane].free()
        if self._lockstep:
            self._lockstep.handles[lane] = None
        if self._library.is_corrupt and len(self.failures) < len(self.readings):
            raise BatchLostError(self.failures[lane])

    def _free_all(self) -> None:
        self._lockstep, self._pending = None, ()
        while self._instances:
            self._folders.enter(len(self._instances) - 1)
            self._instances.pop().free()
        self._folders.remove_all()
