"""Each scenario's figures, reduced as the samples stream by so that no history is kept."""

import math

import numpy as np
from numpy.typing import NDArray

from cosim._loop.job import Job
from cosim._loop.master import Samples
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import validation_scenarios
from neuralpi.study.schema import native_plant, per_node
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.dispatch import marginal_cost, optimal_dispatch, steady_cost
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY

_BAND_POINTS = 300
_LARGEST_BLOCK = 32
BANDS = ("y", "w", "marginal_cost")


def band_layout(job: Job) -> tuple[int, NDArray[np.int64]]:
    """The samples in a block, and the first sample of each point of the bands."""
    stride = math.ceil(job.samples / _BAND_POINTS)
    block_size = min(stride, _LARGEST_BLOCK)
    return block_size, np.arange(0, job.samples + 1, math.ceil(stride / block_size) * block_size)


class Meter:
    """Values of lanes that have ended are NaN, which `fmin` and `fmax` pass over."""

    def __init__(self, job: Job, lanes: int) -> None:
        self._job, self._cost = job, TransientCost.of(job.study, job.nodes)
        self._first_final = job.first_final_sample
        self.block_size, self._band_samples = band_layout(job)
        self.bands = np.full((len(BANDS), 2, len(self._band_samples)), np.nan)
        self.deviation = np.full((lanes, job.nodes), np.nan)
        self.first_error = np.full(lanes, np.nan)
        self._largest_action = self.deviation.copy()
        self._final_sum = np.zeros((lanes, job.nodes))
        self._final_error, self._chatter, self._gap, self._edge_force = np.full((4, lanes), np.nan)
        self._last_u = self._last_w = self.deviation.copy()
        self._so_far = self._cost.start(self._final_sum)
        config = job.study.controller
        self._limit = None if config.limit is None else per_node(config.limit, job.nodes, "limit")
        self._has_edge_feedback = config.edge_feedback != "none" or job.controller.info.edges > 0
        # A failed actuator hides the edge feedback that its controller asked for.
        hidden = job.study.validation.stress.failed_actuators or not self._has_edge_feedback
        self._edge_limit = None if hidden else config.edge_limit

    def add(self, block: Samples) -> None:
        with np.errstate(all="ignore"):
            if block.first == 0:
                self.first_error = np.abs(block.y[0] - self._cost.setpoint).max(axis=1)
            self._add_extremes(block)
            if block.first <= self._cost.steps:
                self._add_transient(block)
            if block.first + len(block.y) > self._first_final:
                self._add_final(block)
        self._last_u, self._last_w = block.u[-1].copy(), block.w[-1].copy()

    def _add_extremes(self, block: Samples) -> None:
        cost = self._cost
        y_low, y_high = np.fmin.reduce(block.y), np.fmax.reduce(block.y)
        w_low, w_high = np.fmin.reduce(block.w), np.fmax.reduce(block.w)
        _raise(self.deviation, np.fmax(cost.setpoint - y_low, y_high - cost.setpoint))
        _raise(self._largest_action, np.fmax(np.abs(w_low), np.abs(w_high)))
        point = np.searchsorted(self._band_samples, block.first, side="right") - 1
        for side, pick, y, w in ((0, np.fmin, y_low, w_low), (1, np.fmax, y_high, w_high)):
            w = pick.reduce(w)
            marginal = marginal_cost(w, cost.weight, cost.power)
            found = [pick.reduce(values, axis=None) for values in (y, w, marginal)]
            self.bands[:, side, point] = pick(self.bands[:, side, point], found)
        if self._job.has_gaps:
            self._gap = np.fmin(self._gap, np.fmin.reduce(np.fmin.reduce(block.eta), axis=1))
        if self._edge_limit is not None:
            # On a line, u = w − Eψ gives each edge's ψ as a running sum.
            _raise(self._edge_force, _peak(np.cumsum(block.w - block.u, axis=2)))
        elif self._limit is not None and not self._has_edge_feedback:
            _raise(self._largest_action, np.fmax.reduce(np.abs(block.u)))

    def _add_transient(self, block: Samples) -> None:
        cost = self._cost
        for row in range(max(0, 1 - block.first), min(len(block.y), cost.steps + 1 - block.first)):
            late = cost.counts_disagreement(block.first + row)
            w = block.w[row - 1] if row else self._last_w
            self._so_far = cost.add(NUMPY, self._so_far, late, block.y[row], w, block.eta[row])

    def _add_final(self, block: Samples) -> None:
        start = max(0, self._first_final - block.first)
        y = block.y[start:]
        target = y.mean(axis=2, keepdims=True) if self._job.seeks_agreement else self._cost.setpoint
        _raise(self._final_error, _peak(y - target))
        self._final_sum += block.w[start:].sum(axis=0)
        _raise(self._chatter, _peak(np.diff(block.u, axis=0, prepend=self._last_u[None])[start:]))

    def columns(self, numbers: list[int], failed: NDArray[np.bool_]) -> dict[str, Array]:
        """Each figure by lane. `failed` marks the actuators that give nothing at the end."""
        job, cost = self._job, self._cost
        steady = self._final_sum / (job.samples + 1 - self._first_final)
        with np.errstate(all="ignore"):
            columns = {
                "transient_cost": cost.finish(self._so_far),
                "steady_cost": steady_cost(steady, cost.weight, cost.power),
                "optimal_cost": self._optimal_cost(self._total(numbers, steady), failed),
                "final_error": self._final_error,
                "deviation": self.deviation.max(axis=1),
                "largest_action": self._largest_action.max(axis=1),
                "final_chatter": self._chatter,
            }
        uses = [] if self._limit is None else [(self._largest_action / self._limit).max(axis=1)]
        if self._edge_limit is not None:
            uses.append(self._edge_force / self._edge_limit)
        if uses:
            columns["limit_use"] = np.max(uses, axis=0)
        return columns | ({"least_gap": self._gap} if job.has_gaps else {})

    def _total(self, numbers: list[int], steady: Array) -> Array:
        """The total action that the set point takes: known for our model, else as delivered."""
        job, plant = self._job, native_plant(self._job.study)
        if not (job.nominal and plant) or job.seeks_agreement:
            return steady.sum(axis=1)
        drawn = validation_scenarios(job.study, job.nodes, numbers)
        load = drawn.load * (drawn.load_sample < job.samples)
        return Network.of(plant).need(self._cost.setpoint, load).sum(axis=1)

    def _optimal_cost(self, totals: Array, failed: NDArray[np.bool_]) -> Array:
        costs, power = np.zeros(len(totals)), self._cost.power
        for lane, working in enumerate(~failed):
            weight = self._cost.weight[working]
            limit = None if self._limit is None else self._limit[working]
            if working.any():
                best = optimal_dispatch(totals[lane], weight, power, limit)
                costs[lane] = steady_cost(best, weight, power)
        return costs


def _raise(peak: Array, values: Array) -> None:
    np.fmax(peak, values, out=peak)


def _peak(values: Array) -> Array:
    """Each lane's largest size over the samples and nodes."""
    return np.fmax.reduce(np.fmax.reduce(np.abs(values)), axis=1)
