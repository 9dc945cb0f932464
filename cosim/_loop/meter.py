"""Each scenario's figures, reduced as the samples stream by so that no history is kept."""

import math

import numpy as np
from numpy.typing import NDArray

from cosim._loop.gauge import Gauge
from cosim._loop.job import Job
from cosim._loop.limit_meter import LimitMeter
from cosim._loop.master import Samples
from cosim._loop.symptoms import Symptoms
from neuralpi.common.arrays import Array
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.dispatch import (
    action_range,
    marginal_cost,
    optimal_dispatch,
    steady_cost,
)
from neuralpi.systems.offers import Balance
from neuralpi.systems.plants import native_model, validated_model
from neuralpi.systems.system import defaults
from neuralpi.systems.untrained import untrained_law
from neuralpi.tracing.ops import NUMPY

_BAND_POINTS = 300
_VALUES_IN_A_BLOCK = 1024
"""For each lane. A block is long enough to spread the cost of a call, and fits the cache."""
_BLOCK_SAMPLES = (8, 256)
BANDS = ("y", "w", "marginal_cost")


def band_samples(job: Job) -> NDArray[np.int64]:
    """The first sample of each point of the bands."""
    return np.arange(0, job.samples + 1, math.ceil(job.samples / _BAND_POINTS))


def block_size(job: Job) -> int:
    return int(np.clip(_VALUES_IN_A_BLOCK // job.nodes, *_BLOCK_SAMPLES))


def chatter_gauge(job: Job) -> Gauge:
    return Gauge("rate", max(0, job.first_final_sample - 1), job.samples)


class Meter:
    """Values of lanes that have ended are NaN, which `fmin` and `fmax` pass over."""

    def __init__(self, job: Job, lanes: int) -> None:
        self._job, self._cost = job, TransientCost.of(job.study.cost, job.nodes)
        self._shape, self._band_samples = (lanes, job.nodes), band_samples(job)
        self.bands = np.full((len(BANDS), 2, len(self._band_samples)), np.nan)
        self.symptoms = Symptoms(job, lanes)
        self.first_error = np.full(lanes, np.nan)
        self._last_w = np.full(self._shape, np.nan)
        self._so_far = defaults(self._cost.states)
        self._law = untrained_law(job.study, job.nodes)
        self._limits = LimitMeter(job, self._law, lanes)
        whole, final = (0, job.samples), (job.first_final_sample, job.samples)
        gauges = {
            "deviation": ("e", Gauge("peak", *whole)),
            "largest_action": ("w", Gauge("peak", *whole)),
            "final_error": ("apart" if job.seeks_agreement else "e", Gauge("peak", *final)),
            "steady_action": ("w", Gauge("mean", *final)),
            "final_chatter": ("u", chatter_gauge(job)),
        }
        if job.seeks_agreement and job.seeks_setpoint:
            gauges["setpoint_error"] = "e", Gauge("peak", *final)
        if job.has_gaps:
            gauges["least_gap"] = "eta", Gauge("min", *whole)
        if job.study.validation.max_action_noise is not None:
            gauges["action_noise"] = "w", Gauge("noise", *final)
        self._gauges = gauges

    @property
    def deviation(self) -> Array:
        """[lanes, nodes]: the furthest that each output has been from its set point."""
        return self._of("deviation")

    def add(self, block: Samples) -> None:
        with np.errstate(all="ignore"):
            error = block.y_ref - block.y
            signals = {"e": error, "u": block.u, "w": block.w, "eta": block.eta}
            if self._job.seeks_agreement:
                signals["apart"] = block.y - block.y.mean(axis=2, keepdims=True)
            self._limits.add(block)
            for signal, gauge in self._gauges.values():
                gauge.add(block.first, signals[signal])
            if block.first == 0:
                self.first_error = np.abs(error[0]).max(axis=1)
            if block.first <= self._cost.steps:
                self._add_transient(block, error)
            self._add_bands(block)
            self.symptoms.add(block, error)
        self._last_w = block.w[-1].copy()

    def _add_bands(self, block: Samples) -> None:
        cost, samples = self._cost, np.arange(block.first, block.first + len(block.y))
        points = np.searchsorted(self._band_samples, samples, side="right") - 1
        points, starts = np.unique(points, return_index=True)
        for side, pick in enumerate((np.fmin, np.fmax)):
            y, w = (pick.reduce(pick.reduceat(x, starts), axis=1) for x in (block.y, block.w))
            marginal = marginal_cost(w, cost.weight, cost.power)
            found = [pick.reduce(values, axis=1) for values in (y, w, marginal)]
            self.bands[:, side, points] = pick(self.bands[:, side, points], found)

    def _add_transient(self, block: Samples, error: Array) -> None:
        cost = self._cost
        for row in range(max(0, 1 - block.first), min(len(block.y), cost.steps + 1 - block.first)):
            w = block.w[row - 1] if row else self._last_w
            signals = {"e": error[row], "y": block.y[row], "w": w, "eta": block.eta[row]}
            self._so_far = cost.advance(
                NUMPY, self._so_far, signals | {"sample": block.first + row}
            )

    def columns(self, numbers: list[int], failed: NDArray[np.bool_]) -> dict[str, Array]:
        """Each figure by lane. `failed` marks the actuators that give nothing at the end."""
        cost, steady = self._cost, self._of("steady_action")
        limits = self._limits.columns(self._of("largest_action"))
        with np.errstate(all="ignore"):
            columns = {
                "transient_cost": np.broadcast_to(
                    cost.result(NUMPY, self._so_far)[..., 0], len(numbers)
                ),
                "steady_cost": steady_cost(steady, cost.weight, cost.power),
                "optimal_cost": self._optimal_cost(self._total(numbers, steady), failed),
                "final_error": self._of("final_error").max(axis=1),
                "deviation": self.deviation.max(axis=1),
                "largest_action": limits["largest_action"],
                "final_chatter": self._of("final_chatter").max(axis=1),
            }
        if "action_noise" in self._gauges:
            columns["action_noise"] = np.sqrt(np.mean(self._of("action_noise") ** 2, axis=1))
        columns |= limits
        if "least_gap" in self._gauges:
            shape = len(numbers), self._job.plant.info.edges
            columns["least_gap"] = self._gauges["least_gap"][1].value(shape).min(axis=1)
        if "setpoint_error" in self._gauges:
            columns["setpoint_error"] = self._of("setpoint_error").max(axis=1)
        return columns

    def _of(self, name: str) -> Array:
        return self._gauges[name][1].value(self._shape)

    def _total(self, numbers: list[int], steady: Array) -> Array:
        """The total action that the set point takes: known for a plain study, else as delivered."""
        job, law, plant = self._job, self._law, native_model(self._job.study)
        is_plain = job.nominal and not (job.study.events or job.study.cases)
        is_exact = law.integrates and law.dead_band is None and not job.seeks_agreement
        is_exact &= not (np.any(job.study.conditions.noise) or np.any(job.study.conditions.bias))
        is_nominal = type(plant) is type(validated_model(job.study))
        if not (is_plain and is_exact and is_nominal and plant and isinstance(plant, Balance)):
            return steady.sum(axis=1)
        scenarios = ScenarioModel(job.study, plant)
        values = scenarios.at(scenarios.of_validation(numbers), job.samples - 1)
        return np.broadcast_to(plant.need(values["y_ref"], values), steady.shape).sum(axis=1)

    def _optimal_cost(self, totals: Array, failed: NDArray[np.bool_]) -> Array:
        costs, power, limits = np.zeros(len(totals)), self._cost.power, action_range(self._law)
        for lane, working in enumerate(~failed):
            weight, (lower, upper) = self._cost.weight[working], (x[working] for x in limits)
            if working.any():
                best = optimal_dispatch(totals[lane], weight, power, lower, upper)
                costs[lane] = steady_cost(best, weight, power)
        return costs
