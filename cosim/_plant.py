"""The one interface behind which every plant sits: an FMU, ANDES, HELICS or SUMO."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from cosim._occurrences import Occurrences, Stimulus
from cosim._variables import Variables
from neuralpi.common.arrays import Array
from neuralpi.common.errors import NeuralPIError
from neuralpi.scenarios.plan import Plan
from neuralpi.systems.signals import Signals


class BatchLostError(NeuralPIError):
    """One lane has failed in a way that spoils the others. Each can be run again, alone."""


@dataclass(frozen=True)
class PlantInfo:
    """What can be known of a plant without running any of its code."""

    nodes: int
    edges: int
    """How many `eta` it offers; zero where it has none."""
    signals: Signals
    max_lanes: int
    """How many scenarios one process can step side by side."""
    varies: bool
    """Whether it differs between the scenarios of one case."""
    plan: Plan | None = None
    """What a validation's scenarios do to it, and to the loop around it."""
    max_workers: int | None = None
    notes: tuple[str, ...] = ()
    """What the report should say about it, such as a sample of delay through feed-through."""
    has_own_controls: bool = False
    """Whether the same scenarios with zero action are worth running, as one more baseline."""
    runs_once: bool = False
    """Whether it can be started a single time only, as in somebody else's federation."""
    least_timeout: float = 0.0
    """Seconds that starting or stepping may take, whatever `validation.timeout` says."""
    model: str = ""
    """What simulates the plant, in a few words."""
    stimuli: tuple[Stimulus, ...] = ()
    """Those of the plan's events that it has words of its own for."""
    variables: Variables = field(default_factory=Variables)
    """Those of its own that the study requires or records."""
    base_mva: float | None = None
    """The power that is an action of one, where the actions are a grid's."""


class Plant(Protocol):
    """Scenarios in lockstep, one to a lane, in the controller's units. It lives in a worker.

    A lane whose plant reports an error enters `failures` and is stepped no more; the others go on.
    The master enters a lane there too once it has given it up. An output that is not finite is the
    plant's fault, unless one of the lane's `counts` is above zero: then the loop has diverged.
    A plant may also have `figures()`, like `counts()`, for what is reported but is no failure.
    If its `PlantInfo` has variables, `variables()` gives them as [lanes, variables].
    """

    y: Array
    """[lanes, nodes], at the current sample. The array is reused."""
    eta: Array
    """[lanes, edges], likewise."""
    failures: dict[int, str]
    """Why each failed lane failed, with the time and the plant's last log lines."""
    occurrences: Occurrences
    """The events and stresses that it has applied since `start`."""

    def start(self, numbers: Sequence[int]) -> None:
        """Begin these scenarios, with all that the study draws for them."""

    def step(self, sample: int, u: Array) -> None:
        """Hold `u` [lanes, nodes] from `sample` to the next one. A warm-up's are negative."""

    def counts(self) -> dict[str, Array]:
        """Per lane, events that must not happen in a passing scenario, such as collisions."""

    def close(self) -> None: ...


class PlantSource(Protocol):
    """How to get a plant. It is pickled for workers, which may be on other machines."""

    info: PlantInfo
    files: dict[str, Path]
    """The files that a worker needs, by the name under which it finds them in its folder."""

    def open(self, folder: Path) -> Plant:
        """In a worker, whose own folder holds `files`."""
