"""A few scenarios on the plant's model, for the checks that need a trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from neuralpi.analysis.operating_points import OperatingPoint, operating_point
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.model import Drawn, ScenarioModel
from neuralpi.study.schema import Study
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.plant import PlantModel
from neuralpi.tracing.ops import NUMPY, Ops, Signals
from neuralpi.tracing.stepper import Stepper
from neuralpi.tracing.trace import trace

_MOST_STEPS = 10_000
_MOST_STEPS_OF_EVENTS = 100_000
_SAMPLES_KEPT = 300


@dataclass(frozen=True, eq=False)
class Response:
    states: Signals
    """Those of `ClosedLoop`, [samples, width]: evenly spaced, from the last event on."""
    point: OperatingPoint | None
    """Where the loop rests after it. Scenarios that share a point share the object."""


def playable(study: Study, plant: PlantModel) -> ScenarioModel:
    """The study's scenarios, less its events and cases if they act on what the model lacks."""
    scenarios = ScenarioModel(study, plant)
    try:
        scenarios.plan  # noqa: B018
    except InputError:
        return ScenarioModel(study.model_copy(update={"events": [], "cases": []}), plant)
    return scenarios


def responses(
    loop: ClosedLoop, scenarios: ScenarioModel, count: int, samples: int
) -> list[Response]:
    """The first scenarios of a validation that is this many samples long."""
    drawn = scenarios.of_validation(range(1, count + 1))
    samples = min(samples, _MOST_STEPS_OF_EVENTS // loop.plant.substeps)
    calm = np.broadcast_to(scenarios.last_change(drawn, samples), (count, 1))[:, 0].astype(int)
    last = min(samples, calm.max() + _MOST_STEPS // loop.plant.substeps)
    spaced = np.arange(calm.min(), last + 1, max(1, last // _SAMPLES_KEPT))
    kept = np.union1d(spaced, calm)
    states = _simulate(loop, drawn, count, kept, calm.max(), samples - 1)
    final, points, found = (
        scenarios.at(drawn, samples - 1),
        dict[bytes, OperatingPoint | None](),
        [],
    )
    for row in range(count):
        own = {name: x[kept >= calm[row], row] for name, x in states.items()}
        end, inputs = {name: x[-1] for name, x in own.items()}, of_scenario(final, row)
        # Under consensus, where a scenario starts has no bearing on where it rests.
        marks = [x for name, x in inputs.items() if name != "y_start"]
        marks += [] if loop.controller.consensus else end.values()
        if (key := np.hstack(marks).tobytes()) not in points:
            points[key] = _resting(loop, inputs, end)
        found.append(Response(own, points[key]))
    return found


def of_scenario(values: Mapping[str, Array], row: int) -> Signals:
    return {name: x[row % len(x)] if np.ndim(x) == 2 else x for name, x in values.items()}


def _resting(loop: ClosedLoop, inputs: Signals, end: Signals) -> OperatingPoint | None:
    """An unstable loop ends far from its operating point, which is then sought from the start."""
    point = operating_point(loop.plant, loop.controller, inputs, end)
    if point and not point.saturated:
        return point
    return operating_point(loop.plant, loop.controller, inputs) or point


def _simulate(
    loop: ClosedLoop, drawn: Drawn, count: int, kept: Array, calm: int, final: int
) -> Signals:
    """The states at the `kept` samples, [samples, scenarios, width].

    From the sample `calm` on, the inputs are those of the sample `final`.
    """
    sizes = {name: port.size for name, port in loop.states.items()}

    def step(ops: Ops, signals: Signals) -> Signals:
        after = loop.step(ops, {name: signals[name] for name in sizes}, signals)[0]
        return {name: ops.broadcast(after[name], size) for name, size in sizes.items()}

    traced = trace(step, sizes | {name: x.shape[1] for name, x in drawn.items()} | {"sample": 1})
    start, lanes = loop.initial_state(NUMPY, drawn), np.zeros((count, 1))
    state = {name: start[name] + np.zeros((count, size)) for name, size in sizes.items()}
    early = Stepper(traced, drawn, count)
    late = Stepper(traced, drawn | {"sample": lanes + final}, count)
    history, sample = [], 0
    for until in kept.tolist():
        while sample < until:
            state = late(state) if sample >= calm else early(state | {"sample": lanes + sample})
            sample += 1
        history.append(state)
    return {name: np.stack([state[name] for state in history]) for name in sizes}
