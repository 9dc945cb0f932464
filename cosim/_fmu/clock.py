"""Communication points, each the double nearest its decimal time."""

import math
from dataclasses import dataclass
from fractions import Fraction

from cosim._fmu.openmodelica import shortest_step
from fmu_models.reading.description import Description, positive_number
from neuralpi.common.errors import InputError

_MAX_SUBSTEPS = 100_000


def exact(time: float) -> Fraction:
    """The number that was meant: 1/100 for 0.01, and 1/60 for 0.016666666666666666."""
    simple = Fraction(time).limit_denominator(10**6)
    return simple if float(simple) == time else Fraction(repr(time))


@dataclass(frozen=True)
class Clock:
    """An FMU takes `substeps` steps in a sample, or one step in `hold` samples.

    A scenario's time counts from 0, and the FMU's own from `start`.
    """

    sample_time: Fraction
    substeps: int = 1
    hold: int = 1
    is_fixed: bool = False
    start: Fraction = Fraction(0)

    @property
    def step(self) -> float:
        return float(self.sample_time * self.hold / self.substeps)

    def time(self, sample: int) -> float:
        # Python rounds the quotient of two integers correctly.
        return sample * self.sample_time.numerator / self.sample_time.denominator

    def fmu_time(self, sample: int) -> float:
        return self._points(sample, 1)[0]

    def steps(self, sample: int) -> list[tuple[float, float]]:
        """The FMU's time at the start of each step, and its size, from a multiple of `hold`."""
        points = self._points(sample, self.substeps + 1)
        if self.is_fixed:  # differences vary in their last bit, which such an FMU may refuse
            numerator, denominator = self.sample_time.as_integer_ratio()
            size = self.hold * numerator / (denominator * self.substeps)
            return [(point, size) for point in points[:-1]]
        return [(points[k], points[k + 1] - points[k]) for k in range(self.substeps)]

    def stop_time(self, samples: int) -> float:
        """The FMU's time after that many samples. No step passes it, even by rounding."""
        last = max(samples - 1, 0) // self.hold * self.hold
        return max(sum(self.steps(last)[-1]), self.fmu_time(last + self.hold))

    def _points(self, sample: int, count: int) -> list[float]:
        numerator, denominator = self.sample_time.as_integer_ratio()
        start, scale = self.start.as_integer_ratio()
        denominator *= self.substeps
        first = start * denominator + sample * self.substeps * numerator * scale
        stride = self.hold * numerator * scale
        return [(first + part * stride) / (denominator * scale) for part in range(count)]

    def notes(self, subject: str) -> list[str]:
        if self.hold > 1:
            return [
                f"The {subject} steps by {self.step:g} s, once in {self.hold} samples: it takes "
                "the inputs at the start of each step, and its outputs are held in between."
            ]
        if self.substeps > 1:
            return [f"The {subject} takes {self.substeps} steps of {self.step:g} s in each sample."]
        return []


def declared_step(description: Description) -> float | None:
    """The step that a co-simulation FMU has inside, or else the one that it recommends."""
    model = description.model
    inner = model.coSimulation and model.coSimulation.fixedInternalStepSize
    return positive_number(inner) or description.experiment("stepSize")


def declared_start(description: Description) -> float:
    """The start time of the FMU's default experiment."""
    try:
        time = float(getattr(description.model.defaultExperiment, "startTime", None) or 0)
    except ValueError:
        return 0.0
    return time if math.isfinite(time) else 0.0


def start_notes(description: Description, clock: Clock, subject: str, key: str) -> list[str]:
    declared, start = declared_start(description), float(clock.start)
    if declared == start:
        return []
    return [
        f"The {subject} starts at {start:.12g} s, although it declares a start at {declared:.12g} "
        f"s. To start there, set {key}.start_time = {declared!r}."
    ]


def plan_clock(
    description: Description, integrated: bool, sample_time: float, step: float | None, key: str
) -> Clock:
    """`integrated` is for model exchange, and `step` is the study's own, under `key`."""
    interface = description.model.coSimulation
    is_fixed = not integrated and not interface.canHandleVariableCommunicationStepSize
    wanted = step or (None if integrated else declared_step(description)) or sample_time
    if not step and not is_fixed:
        wanted = max(wanted, shortest_step(description, sample_time))
    ratio, name = sample_time / wanted, description.file.name
    if not 1 / _MAX_SUBSTEPS <= ratio <= _MAX_SUBSTEPS and (ratio > 1 or step or is_fixed):
        raise InputError(
            f"{key}.step: a step of {wanted:g} s for {name} and a sample time of {sample_time:g} s "
            f"are more than {_MAX_SUBSTEPS:,} times apart. Give a step nearer to the sample time."
        )
    if _is_whole(ratio):
        return Clock(exact(sample_time), substeps=round(ratio), is_fixed=is_fixed)
    if not step and not is_fixed:
        return Clock(exact(sample_time), substeps=math.ceil(ratio))
    if _is_whole(1 / ratio):
        return Clock(exact(sample_time), hold=round(1 / ratio), is_fixed=is_fixed)
    raise InputError(
        f"{key}.step: {name} steps by {wanted:g} s, which does not fit a sample time of "
        f"{sample_time:g} s. Make controller.sample_time a multiple of it, or set {key}.step to "
        "a step that fits and that the FMU accepts."
    )


def _is_whole(ratio: float) -> bool:
    # A step that was stored in single precision still counts.
    return round(ratio) >= 1 and math.isclose(ratio, round(ratio), rel_tol=1e-7)
