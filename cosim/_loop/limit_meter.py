"""How much of its limits a controller uses. It sees only the actions, so anyone's will do."""

from typing import Any

import numpy as np

from cosim._loop.gauge import Gauge
from cosim._loop.job import Job
from cosim._loop.master import Samples
from cosim._loop.symptoms import RESOLUTION
from neuralpi.common.arrays import Array
from neuralpi.systems.dispatch import action_range, limit_use
from neuralpi.systems.law import ControlLaw


class LimitMeter:
    def __init__(self, job: Job, law: ControlLaw, lanes: int) -> None:
        config, self._law, self._shape = job.study.controller, law, (lanes, job.nodes)
        has_edge_feedback = config.edge_feedback != "none" or job.controller.info.edges > 0
        self._edge_limit = config.edge_limit if has_edge_feedback else None
        self._edge_force = Gauge("peak", 0, job.samples)
        self._is_bounded = config.limit is not None or bool(config.sensor_nodes)
        self._can_fail = job.loop_plan.changes_port("available")
        # Someone else's controller may show one w, and apply another u.
        signals = ["w"] + ["u"] * (not has_edge_feedback)
        is_limited = self._is_bounded or law.rate_limit is not None
        self._gauges = {
            (signal, metric): Gauge(metric, 0, job.samples)
            for signal in signals * is_limited
            for metric in ["min", "max"] + ["rate"] * (law.rate_limit is not None)
        }
        self._start = np.clip(job.initial_action, *action_range(law))
        self._first_move: Any = 0.0

    def add(self, block: Samples) -> None:
        for (signal, metric), gauge in self._gauges.items():
            action = getattr(block, signal)
            if self._can_fail:  # the zero of a failed actuator is none of the controller's doing
                action = np.where(action == 0, np.nan, action)
            gauge.add(block.first, action)
            if metric == "rate" and block.first == 0:
                self._first_move = np.fmax(self._first_move, np.abs(action[0] - self._start))
        if self._edge_limit is not None:
            # On a line, u = w − Eψ gives each edge's ψ as a running sum.
            self._edge_force.add(block.first, np.cumsum(block.feedback, axis=2))

    def columns(self, largest_w: Array) -> dict[str, Array]:
        """Each figure by lane. `largest_w` is [lanes, nodes]."""
        law, extremes = self._law, self._values("min", "max")
        sizes = np.fmax.reduce(np.abs([largest_w, *extremes]))
        uses = [limit_use(law, extreme, sizes) for extreme in extremes * self._is_bounded]
        if self._edge_limit is not None:
            uses.append(self._edge_force.value(self._shape) / self._edge_limit)
        shares = {"limit_use": np.fmax.reduce(uses)} if uses else {}
        if law.rate_limit is not None:
            moves = np.fmax(self._first_move, np.fmax.reduce(self._values("rate")))
            rounding = RESOLUTION * np.fmax(sizes, np.abs(self._start))
            shares["rate_use"] = (moves - rounding) / (law.rate_limit * law.sample_time)
        largest = sizes.max(axis=1)  # NaN for a lane with no sample
        return {"largest_action": largest} | {
            name: np.where(np.isnan(largest), np.nan, np.fmax.reduce(share, axis=1, initial=0.0))
            for name, share in shares.items()
        }

    def _values(self, *metrics: str) -> list[Array]:
        gauges = self._gauges.items()
        return [gauge.value(self._shape) for (_, metric), gauge in gauges if metric in metrics]
