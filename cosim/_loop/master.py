"""The closed loop: read the outputs, run the controller, set the inputs, step. Nothing lags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim._controller import Controller
from cosim._loop.heartbeat import Heartbeat, Phase
from cosim._loop.job import Job, Status
from cosim._loop.stresses import LoopStresses
from cosim._plant import Plant
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import warm_up_samples

_RUNAWAY = 1e9
"""A loop has diverged once an output is this many times its first value, the set point and 1."""
_LARGEST_ACTION = 1e30


class Samples(NamedTuple):
    """Consecutive samples, [samples, lanes, nodes or edges], and NaN where a lane has ended."""

    first: int
    y: Array
    u: Array
    w: Array
    s: Array | None
    eta: Array
    y_ref: Any
    """The set points, which broadcast to `y`. They have an axis of samples only if they move."""
    feedback: Array
    """`w − u` as the controller gave them, also where an actuator has failed."""
    variables: Array
    """The columns of `PlantInfo.variables`."""


class Ending(NamedTuple):
    """Why a lane stopped early. `sample` is the first that it has no values for."""

    status: Status
    sample: int
    message: str


@dataclass(eq=False)
class Master:
    job: Job
    plant: Plant
    controller: Controller
    stresses: LoopStresses
    numbers: Sequence[int]
    heartbeat: Heartbeat

    def run(
        self, observe: Callable[[Samples], None], block_size: int, last: int, *, full: bool = False
    ) -> dict[int, Ending]:
        """Run samples 0 to `last`, and return the lanes that ended early.

        Blocks share their arrays. They hold the state, and edges that are not gaps, if `full`.
        """
        self._start()
        lanes, nodes = len(self.numbers), self.job.nodes
        y, u, w, s, feedback = np.empty((5, block_size, lanes, nodes))
        edges = self.job.plant.info.edges if full or self.job.reads_edges else 0
        eta = np.empty((block_size, lanes, edges))
        moves = any("y_ref" in effect.ports for effect in self.job.loop_plan.effects)
        y_ref = np.empty((block_size if moves else 0, lanes, self.stresses.y_ref.shape[-1]))
        read_variables = getattr(self.plant, "variables", None)
        watched = len(self.job.plant.info.variables.names) if read_variables else 0
        variables = np.empty((block_size, lanes, watched))
        with_state = full and self.controller.s is not None
        for sample in range(last + 1):
            row = sample % block_size
            if with_state:
                s[row] = self.controller.s
            if self.stresses.advance(sample):
                self.controller.aim(self.stresses.y_ref)
            if moves:
                y_ref[row] = self.stresses.y_ref
            y[row], seen_eta = self._outputs(sample)
            if edges:
                eta[row] = seen_eta
            if read_variables and watched:
                variables[row] = read_variables()
                if observed := self.job.controller.info.variables:
                    seen_eta = np.hstack([seen_eta, variables[row][:, observed]])
            u[row], w[row] = self._actions(sample, y[row], seen_eta)
            if self.job.study.controller.edge_limit:
                np.subtract(self.controller.w, self.controller.u, out=feedback[row])
            over = sample == last or len(self._endings) == lanes
            if not over:
                self.heartbeat.beat(Phase.PLANT, sample)
                self.plant.step(sample, u[row])
            if self._endings:
                for array in (y, u, w, s, eta, feedback, variables):
                    array[row, self._ended] = np.nan
            if over or row == block_size - 1:
                n = row + 1
                aim, state = (
                    y_ref[:n] if moves else self.stresses.y_ref,
                    s[:n] if with_state else None,
                )
                observe(
                    Samples(
                        sample - row,
                        y[:n],
                        u[:n],
                        w[:n],
                        state,
                        eta[:n],
                        aim,
                        feedback[:n],
                        variables[:n],
                    )
                )
            if over:
                break
        return self._endings

    def _start(self) -> None:
        self._endings: dict[int, Ending] = {}
        self._ended = np.zeros(len(self.numbers), dtype=bool)
        self.heartbeat.beat(Phase.STARTING)
        self.plant.start(self.numbers)
        self._warm_up()
        self.heartbeat.beat(Phase.CONTROLLER)
        self.controller.start(len(self.numbers))
        if self.job.loop_plan.changes_port("y_ref"):
            self.controller.aim(self.stresses.y_ref)
        least = max(1.0, np.abs(self.job.study.controller.setpoint).max())
        self._bounds = _RUNAWAY * np.fmax(least, np.abs(self.plant.y).max(axis=1))
        self._safe_square = min(_RUNAWAY * least, 1e150) ** 2

    def _warm_up(self) -> None:
        action = np.where(self.stresses.failed, 0.0, self.job.initial_action)
        for sample in range(-warm_up_samples(self.job.study), 0):
            self.heartbeat.beat(Phase.PLANT)
            self.plant.step(sample, action)

    def _outputs(self, sample: int) -> tuple[Array, Array]:
        y, eta = self.plant.y, self.plant.eta
        # Sums of squares are the quickest way to see that nothing is wrong in any lane.
        if not self.plant.failures and np.vdot(y, y) + np.vdot(eta, eta) < self._safe_square:
            return y, eta
        for lane, message in list(self.plant.failures.items()):
            self._end(lane, Status.FAILED, sample, message)
        finite = np.isfinite(y).all(axis=1) & np.isfinite(eta).all(axis=1)
        for lane in np.flatnonzero(~finite & ~self._ended).tolist():
            events = [name for name, count in self.plant.counts().items() if count[lane] > 0]
            status = Status.DIVERGED if events else Status.FAILED
            cause = ", ".join(events).replace("_", " ") or "the plant's outputs are not finite"
            self._end(lane, status, sample, f"At {self._time(sample)}: {cause}.")
        sizes = np.abs(y).max(axis=1)
        for lane in np.flatnonzero((sizes > self._bounds) & ~self._ended).tolist():
            message = f"At {self._time(sample)}: an output ran away to {sizes[lane]:.3g}."
            self._end(lane, Status.DIVERGED, sample, message)
        ended = self._ended[:, None]
        return np.where(ended, self.stresses.y_ref, y), np.where(ended, 0.0, eta)

    def _actions(self, sample: int, y: Array, eta: Array) -> tuple[Array, Array]:
        controller, stresses = self.controller, self.stresses
        self.heartbeat.beat(Phase.CONTROLLER, sample)
        state = controller.s
        controller.step(sample, *stresses.measure(sample, y, eta))
        stresses.disturb_messages(state, controller.s)
        u, w = controller.u, controller.w
        if controller.failures or not np.vdot(u, u) + np.vdot(w, w) < _LARGEST_ACTION**2:
            for lane, message in list(controller.failures.items()):
                self._end(lane, Status.CONTROLLER_FAILED, sample, message)
            sizes = np.maximum(np.abs(u), np.abs(w)).max(axis=1)
            for lane in np.flatnonzero(~(sizes < _LARGEST_ACTION) & ~self._ended).tolist():
                message = f"At {self._time(sample)}: an action ran away to {sizes[lane]:.3g}."
                self._end(lane, Status.DIVERGED, sample, message)
            u = np.where(self._ended[:, None], 0.0, u)
        return stresses.deliver(u, w)

    def _end(self, lane: int, status: Status, sample: int, message: str) -> None:
        if not self._ended[lane]:
            self._ended[lane] = True
            self.stresses.ended.add(lane)
            self._endings[lane] = Ending(status, sample, message)
            self.plant.failures.setdefault(lane, message)
            self.controller.failures.setdefault(lane, message)

    def _time(self, sample: int) -> str:
        return f"{self.job.times(sample):g} s"
