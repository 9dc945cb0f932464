"""What training's last check found of each of its goals, as a checkpoint keeps it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from neuralpi.runs.checkpoint import Checkpoint, arrays_under

_PREFIX = "unmet."


class Unmet(NamedTuple):
    name: str
    value: float
    limit: float
    is_requirement: bool

    def __str__(self) -> str:
        if self.name == "stability_margin" and not self.is_requirement:
            return (
                "Training did not reach its stability margin: with the gains raised by "
                "training.stability_margin and training.delay added, the loop keeps moving."
            )
        return (
            f"Training could not meet {self.name}: on its own model it came to {self.value:.4g}, "
            f"against a limit of {self.limit:.4g}."
        )


def stored(unmet: Iterable[Unmet]) -> dict[str, Any]:
    return {f"{_PREFIX}{k}.{one.name}": list(map(float, one[1:])) for k, one in enumerate(unmet)}


def unmet_goals(checkpoint: Checkpoint) -> list[Unmet]:
    found = sorted(arrays_under(_PREFIX, checkpoint.resume).items())
    return [Unmet(key.partition(".")[2], x[0], x[1], bool(x[2])) for key, x in found]
