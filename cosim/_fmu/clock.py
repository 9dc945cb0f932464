"""Communication points, each the double nearest its decimal time."""

import math
from dataclasses import dataclass
from fractions import Fraction

from fmu_models.reading.description import Description, positive_number
from neuralpi.common.errors import InputError

_MAX_SUBSTEPS = 100_000


def exact(time: float) -> Fraction:
    """The number that was meant: 1/100 for 0.01, and 1/60 for 0.016666666666666666."""
    simple = Fraction(time).limit_denominator(10**6)
    return simple if float(simple) == time else Fraction(repr(time))


@dataclass(frozen=True)
class Clock:
    """An FMU takes `substeps` steps in a sample, or one step in `hold` samples."""

    sample_time: Fraction
    substeps: int = 1
    hold: int = 1
    is_fixed: bool = False

    @property
    def step(self) -> float:
        return float(self.sample_time * self.hold / self.substeps)

    def time(self, sample: int) -> float:
        # Python rounds the quotient of two integers correctly.
        return sample * self.sample_time.numerator / self.sample_time.denominator

    def steps(self, sample: int) -> list[tuple[float, float]]:
        """The start and the size of each step, from a sample that is a multiple of `hold`."""
        numerator, denominator = self.sample_time.as_integer_ratio()
        points = [
            (sample * self.substeps + part * self.hold) * numerator / (denominator * self.substeps)
            for part in range(self.substeps + 1)
        ]
        if self.is_fixed:  # differences vary in their last bit, which such an FMU may refuse
            size = self.hold * numerator / (denominator * self.substeps)
            return [(point, size) for point in points[:-1]]
        return [(points[k], points[k + 1] - points[k]) for k in range(self.substeps)]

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


def plan_clock(
    description: Description, integrated: bool, sample_time: float, step: float | None, key: str
) -> Clock:
    """`integrated` is for model exchange, and `step` is the study's own, under `key`."""
    interface = description.model.coSimulation
    is_fixed = not integrated and not interface.canHandleVariableCommunicationStepSize
    wanted = step or (None if integrated else declared_step(description)) or sample_time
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
