"""The one interface behind which every controller sits: an ONNX file or an FMU."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike


@dataclass(frozen=True)
class ControllerInfo:
    """What can be known of a controller without running any of its code."""

    nodes: int
    edges: int
    """How many `eta` it reads; zero where it reads none."""
    max_lanes: int
    """How many scenarios one process can step side by side."""
    sample_time: float | None = None
    """In s, where the file states it."""
    notes: tuple[str, ...] = ()
    setpoints: int | None = None
    """How many set points it takes: 0, 1, or one for each node. None where any number will do."""
    can_move: bool = True
    """Whether its set point can be changed once it has started."""
    variables: tuple[int, ...] = ()
    """The columns of `PlantInfo.variables` that it observes. It gets them at the end of `eta`."""


class Controller(Protocol):
    """Scenarios in lockstep, one to a lane. It lives in a worker, beside the plant.

    A lane whose controller reports an error enters `failures` and is stepped no more.
    """

    u: Array
    """[lanes, nodes]: what `step` decided. The array may be reused."""
    w: Array
    """[lanes, nodes]: the action before edge feedback; `u` where the file does not show it."""
    s: Array | None
    """[lanes, nodes]: the state that the next `step` starts from; None where it is hidden."""
    failures: dict[int, str]

    def start(self, lanes: int) -> None:
        """Begin this many scenarios at time 0."""

    def aim(self, y_ref: Array) -> None:
        """Take these set points from now on, for the study's. They broadcast to [lanes, nodes]."""

    def step(self, sample: int, y: Array, eta: Array) -> None:
        """Decide the action for these measurements, to be held from `sample` to the next one."""

    def close(self) -> None: ...


class ControllerSource(Protocol):
    """How to get a controller. It is pickled for workers, which may be on other machines."""

    info: ControllerInfo
    files: dict[str, Path]
    """The files that a worker needs, by the name under which it finds them in its folder."""

    def open(self, folder: Path) -> Controller:
        """In a worker, whose own folder holds `files`."""


def refuse_other_setpoints(info: ControllerInfo, count: int, file: PathLike) -> None:
    """The study has `count` set points."""
    if info.setpoints and count not in (1, info.setpoints):
        raise InputError(
            f"controller.setpoint: has {count} entries, but {file} takes {info.setpoints}. Give "
            "one number, or a controller that was made with a set point for each node."
        )
