"""The same closed loop on the FMU and on its model, and how far apart they come out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim._identification.experiments import Experiments, Records, Run, conduct
from neuralpi.common.arrays import Array
from neuralpi.study.task import Cost
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.plants.fitted import FittedPlant
from neuralpi.systems.system import defaults
from neuralpi.tracing.ops import NUMPY

_WORST = 10.0
"""The relative error of a model that runs away."""


class _ModelUnderExperiment:
    def __init__(self, plant: FittedPlant, chosen: Sequence[int]) -> None:
        self._plant, self._chosen = plant, np.array(chosen)
        self._bases = np.array([model.base for model in plant.models])[self._chosen]

    def start(self, experiments: Experiments) -> None:
        plant = self._plant
        self._values = defaults(plant.inputs) | plant.of_models(self._chosen)
        self._values["y_start"] = experiments.y_start
        self._state = plant.initial_state(NUMPY, self._values)
        self.failures: dict[int, str] = {}
        self._observe()

    def step(self, sample: int, u: Array, change: Array) -> None:
        plant, values = self._plant, self._values
        values.update(zip(plant.moved, (self._bases + change).T[..., None], strict=True), u=u)
        values |= plant.varying(NUMPY, np.full(1, sample), values)
        self._state = plant.advance(NUMPY, self._state, values)
        self._observe()

    def _observe(self) -> None:
        outputs = NUMPY.concatenate(
            list(self._plant.observe(NUMPY, self._state, self._values).values())
        )
        self.outputs = np.broadcast_to(outputs, (len(self._chosen), outputs.shape[-1]))


@dataclass(frozen=True, eq=False)
class Comparison:
    experiments: Experiments
    fmu: Records
    model: Records
    chosen: np.ndarray
    """The local model of each lane."""

    @classmethod
    def of(cls, plant: FittedPlant, run: Run, chosen: Sequence[int]) -> "Comparison":
        return cls(*run, conduct(_ModelUnderExperiment(plant, chosen), run[0]), np.array(chosen))

    def errors(self) -> Array:
        """For each local model, the root mean square of the difference over that of the signal.

        The signals are the control error, and each watched variable less its mean.
        """
        differences, signals = (np.square(x).sum(axis=0) for x in self._parts())
        scale = self._scale(signals.sum(axis=0))
        sums = [np.bincount(self.chosen, (x / scale).sum(axis=1)) for x in (differences, signals)]
        return np.minimum(np.sqrt(sums[0] / (sums[1] + 1e-300)), _WORST)

    def peak_error(self) -> float:
        """The largest difference, over the largest control error or swing of a watched variable."""
        differences, signals = (np.abs(x).max(axis=(0, 1)) for x in self._parts())
        return min(float((differences / self._scale(signals)).max()), _WORST)

    def worst_lane(self) -> int:
        return int(
            np.square(self._parts()[0][..., : self.fmu.u.shape[2]]).sum(axis=(0, 2)).argmax()
        )

    def unforeseen(self, tolerance: float) -> np.ndarray:
        """The lanes that come to rest on the model, and fail or stay far from it on the FMU."""
        on_fmu, on_model = (final_errors(self.experiments, x) for x in (self.fmu, self.model))
        return on_fmu > np.maximum(tolerance, 3 * on_model)

    def _scale(self, sizes: Array) -> Array:
        """A quiet node is not held to a finer measure than a tenth of the others'."""
        nodes, sizes = self.fmu.u.shape[2], sizes + 1e-300
        sizes[:nodes] = np.maximum(sizes[:nodes], 0.1 * sizes[:nodes].max())
        return sizes

    def _parts(self) -> tuple[Array, Array]:
        measured, nodes = self.fmu.outputs, self.fmu.u.shape[2]
        valid = np.isfinite(measured)
        means = np.where(valid, measured, 0).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
        signals = measured - means
        signals[..., :nodes] = self.fmu.y - self.experiments.setpoints
        signals = np.where(valid, signals, 0.0)
        differences = np.nan_to_num(
            self.model.outputs - measured, nan=_WORST * np.abs(signals).max()
        )
        return np.where(valid, differences, 0.0), signals


def final_errors(experiments: Experiments, records: Records) -> Array:
    late = slice(-max(experiments.samples // 20, 2), None)
    errors = np.abs(records.y[late] - experiments.setpoints[late]).max(axis=(0, 2))
    return np.where(records.complete, errors, np.inf)


def costs(config: Cost, experiments: Experiments, records: Records) -> Array:
    """J of each lane, as far as the runs go. NaN for one that ended before that."""
    metric, errors = TransientCost.of(config, records.u.shape[2]), experiments.setpoints - records.y
    state = defaults(metric.states)
    for sample in range(1, min(config.steps + 1, experiments.samples)):
        state = metric.advance(NUMPY, state, {"e": errors[sample], "w": records.u[sample - 1]})
    return metric.result(NUMPY, state)[:, 0]
