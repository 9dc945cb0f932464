"""Whether the limits suffice for the largest events. The holding loop sees only typical ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim._identification.bench import Bench, TimeLimitError
from cosim._identification.diagnosis import NodeNames
from cosim._identification.experiments import Experiments, Records
from cosim._identification.scenarios import Scenarios
from neuralpi.common.arrays import Array

_DRAWS, _USE = 64, 22


def reach_doubts(bench: Bench, scenarios: Scenarios, gains: Array, names: NodeNames) -> list[str]:
    """Runs the scenarios with the least and the greatest last set point and load, under `gains`."""
    drawn = scenarios.of(scenarios.numbers(_USE, _DRAWS))
    ends = [x[-1].sum(axis=-1) for x in (drawn.setpoint, drawn.change)]
    lanes = {int(pick(x)) for x in ends if np.ptp(x) > 0 for pick in (np.argmin, np.argmax)}
    if not lanes or not np.isfinite(drawn.limits[:2]).any():
        return []
    experiments = replace(drawn.lanes(sorted(lanes)), gains=gains[:, None])
    with suppress(TimeLimitError):
        records = bench.run("Trying the largest events", experiments)
        return _short_of_it(experiments, records, scenarios, names)
    return []


def _short_of_it(
    experiments: Experiments, records: Records, scenarios: Scenarios, names: NodeNames
) -> list[str]:
    (lower, upper, _), late = experiments.limits, slice(-max(experiments.samples // 5, 2), None)
    tolerance = scenarios.study.validation.max_final_error
    error, u = (experiments.setpoints - records.y)[late], records.u[late]
    pushes = ((u >= upper) & (error > tolerance)) | ((u <= lower) & (error < -tolerance))
    short = np.where(pushes.all(axis=0) & scenarios.acts, np.abs(error[-1]), 0.0)
    if not short.any():
        return []
    lane, node = np.unravel_index(short.argmax(), short.shape)
    return [
        "The events put the set point out of reach in some scenarios. In one, "
        f"'{names.outputs[node]}' ends at {records.y[-1, lane, node]:.6g} instead of "
        f"{experiments.setpoints[-1, lane, node]:.6g}, with '{names.inputs[node]}' at its limit of "
        f"{u[-1, lane, node]:.4g}. Widen controller.limit, make the events smaller, or lengthen "
        "validation.duration if the plant is only slow."
    ]
