"""What a validation found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cosim._variables import Variables
from neuralpi.common.arrays import Array
from neuralpi.study.requirements import Requirement
from neuralpi.systems.metrics import Frame
from neuralpi.systems.signals import Signals

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Check:
    """One condition of the verdict. `value` is None where no finite value was measured."""

    name: str
    passed: bool
    value: float | None
    limit: float | None
    """None for a figure that is reported, but for which the study sets no threshold."""
    bound: Literal["at most", "at least"] = "at most"
    unit: str = ""
    meaning: str = ""
    worst_scenario: int | None = None
    advice: str = ""
    """What to try if it fails."""
    required: bool = False
    """Whether it is one of the study's `[[requirements]]`."""
    range: tuple[float, float] | None = None
    """Both limits, where it has two. `limit` is then the one that the value is nearer to."""
    worst_case: str | None = None
    worst_entry: str | None = None
    """The node or variable that gave the value, for a requirement."""
    share: tuple[float, float, float] | None = None
    """Where not every scenario must meet it: the share asked for, that met, and its lower bound."""


@dataclass(frozen=True)
class Applied:
    """An event or a stress that the study asks for, and how often it occurred in the run."""

    name: str
    size: str
    """What is asked for, in words and physical units."""
    scenarios: int
    """How many scenarios it occurred in."""
    times: int
    counted: str
    """What `times` counts, over all scenarios."""
    largest: float | None
    """The largest size that occurred, where it has one."""
    unit: str


@dataclass(frozen=True)
class FmpyReplay:
    """The traced scenario, run once more through FMPy."""

    scenario: int
    confirmed: bool
    difference: float
    """The largest in any output or action, as a part of the largest value of its kind."""


@dataclass(frozen=True, eq=False)
class Trace:
    """One scenario at every sample from time 0; arrays are [samples, nodes or edges]."""

    number: int
    time: Array
    y: Array
    u: Array
    w: Array
    s: Array | None
    """None for a controller that does not show its state."""
    eta: Array
    y_ref: Array | None = None
    """[samples, 1 or nodes]; None where it is the study's throughout."""
    variables: Any = None
    """[samples, variables]: those of the plant that the study requires or records."""
    variable_names: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RequiredTrace:
    """A requirement in one scenario. `reference` and `frame` are those of the closest entry."""

    config: Requirement
    number: int
    time: Array
    values: Array
    """[samples, entries]"""
    names: list[str]
    unit: str
    entry: int
    value: float
    reference: Array
    frame: Frame
    window: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Band:
    """The least and the greatest value over all scenarios and nodes, at a few hundred times."""

    time: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """All that a campaign hands to the report."""

    checks: list[Check]
    scenarios: "pd.DataFrame"
    """`scenarios.csv`: scenario, passed, status, transient_cost, steady_cost, optimal_cost, …"""
    worst: Trace | None
    """None where no scenario could be traced."""
    bands: dict[str, Band]
    """For `y`, `w` and `marginal_cost`."""
    node_deviation: Array
    """Each node's largest distance from the set point in any scenario."""
    pass_rate: tuple[float, float, float]
    """The share of scenarios that passed, and its 95% confidence bounds."""
    signals: Signals
    files: dict[str, Path]
    """The files that were validated, by role: `controller`, `plant`."""
    replay: str
    """The command that replays a scenario, with `{number}` to fill in by `str.replace`."""
    notes: list[str] = field(default_factory=list)
    baselines: "list[BaselineFindings]" = field(default_factory=list)
    plant_fault: str | None = None
    """One line on the plant's own crashes, hangs and errors. The command then exits with 3."""
    plant_model: str = ""
    applied: list[Applied] = field(default_factory=list)
    master: str | None = None
    """What stepped the FMUs, if there are any."""
    fmpy_replay: FmpyReplay | None = None
    required: list[RequiredTrace] = field(default_factory=list)
    variables: Variables = field(default_factory=Variables)
    cases: list[dict[str, Any]] = field(default_factory=list)
    """As in `report.json`."""
    figures: dict[str, Array] = field(default_factory=dict)
    """By check, the figure of each distinct scenario; NaN where it did not run to its end."""
    is_random: bool = True
    """Whether the scenarios are a sample, and not all that there are."""

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


@dataclass(frozen=True, eq=False)
class BaselineFindings:
    """The same scenarios with another controller."""

    name: str
    kind: str
    description: str
    findings: Findings
