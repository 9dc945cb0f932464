"""`[[requirements]]`: what the loop must achieve, in the engineer's own terms."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from neuralpi.study.events import Nodes, Title
from neuralpi.study.fields import NonNegative, Number, Positive, Section
from neuralpi.study.fmu_plant import Names
from neuralpi.study.fmu_values import Name

LOOP_SIGNALS = ("y", "e", "u", "effort", "gaps")
"""`effort` is the action before edge feedback. Any other name is a variable of the plant."""
OF_A_STEP = ("overshoot", "rise_time")
WITH_A_BAND = ("settling_time", "time_outside")
_SIGNED = ("max", "min", "final", "mean", "integral")
_ENTRY = re.compile(rf"({'|'.join(LOOP_SIGNALS)})(?:\[(\*|[1-9]\d{{0,8}})\])?")


def loop_signal(signal: str) -> tuple[str, int | None] | None:
    """`y[2]` as `y` and 2, and `y` or `y[*]` with None. None for a variable of the plant."""
    found = _ENTRY.fullmatch(signal)
    return (found[1], int(found[2]) if (found[2] or "").isdigit() else None) if found else None


def _span(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


class Requirement(Section):
    """A figure of a signal, and its limit. [Requirements](requirements.md) defines each metric."""

    name: Title
    """The name of its check in the report, of its column in `scenarios.csv`, and in JUnit."""
    signal: Name
    """y, e, u, effort, gaps, or any variable or pattern of the plant."""
    metric: Literal[
        "max",
        "min",
        "peak",
        "final",
        "mean",
        "rms",
        "noise",
        "integral",
        "absolute_integral",
        "travel",
        "rate",
        "overshoot",
        "rise_time",
        "settling_time",
        "time_outside",
    ]
    """The figure that is taken of each of the signal's entries."""
    max: Number | None = None
    """The greatest value that the figure may have, in its own unit."""
    min: Number | None = None
    """The least value that it may have, in its own unit. With neither, it is only reported."""
    band: NonNegative | tuple[Number, Number] | None = None
    """How far from the set point or `target` the signal may be, or [low, high], in its unit."""
    target: Number | None = None
    """What a signal other than y should reach, in its unit. Left out, a band is about zero."""
    over: Positive | None = None
    """The time over which a rate is taken, in s. Left out, one sample."""
    window: Annotated[list[NonNegative], BeforeValidator(_span), Field(max_length=2)] | None = None
    """[from, to], or [from] for up to the end, in s. Left out, the whole scenario."""
    nodes: Nodes | None = None
    """The nodes, or the entries of a pattern, counted from 1. Left out, all."""
    cases: Names | None = None
    """The names of the cases in which it must hold, or patterns. Left out, all."""
    share: Annotated[Positive, Field(le=1)] | None = None
    """The fraction of scenarios that must meet it, by its lower 95% bound. Left out, each must."""

    @property
    def of_loop(self) -> str | None:
        """Which of `LOOP_SIGNALS` it is on, if any."""
        return found[0] if (found := loop_signal(self.signal)) else None

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if faults := [*self._faults_of_metric(), *self._faults_of_values()]:
            raise ValueError("\n".join(faults))
        return self

    def _faults_of_metric(self) -> Iterator[str]:
        metric, is_absolute = f'metric = "{self.metric}"', isinstance(self.band, tuple)
        takes = {
            "band": self.metric in WITH_A_BAND,
            "over": self.metric == "rate",
            "target": self.metric in OF_A_STEP or (self.metric in WITH_A_BAND and not is_absolute),
        }
        for key in takes:
            if getattr(self, key) is not None and not takes[key]:
                yield f"{metric} makes no use of {key} here. Remove it."
        if takes["band"] and self.band is None:
            yield f"{metric} needs a band. Add one in the signal's unit, such as band = 0.02."
        if self.of_loop == "y" and self.target is not None and takes["target"]:
            yield "y has the set point as its target. Remove target."
        settles = self.metric == "settling_time" and not is_absolute and self.of_loop != "e"
        if (self.metric in OF_A_STEP or settles) and self.of_loop != "y" and self.target is None:
            yield (
                f"{metric} needs a set point, and '{self.signal}' has none. "
                'Give the value that it should reach as target, or use signal = "y".'
            )

    def _faults_of_values(self) -> Iterator[str]:
        if self.min is not None and self.max is not None and self.min > self.max:
            yield f"min = {self.min:g} is above max = {self.max:g}. Swap them."
        if self.metric not in _SIGNED and self.max is not None and self.max < 0:
            yield f'metric = "{self.metric}" is never below zero. Give a max of zero or more.'
        for key in ("band", "window"):
            ends = getattr(self, key)
            if isinstance(ends, list | tuple) and len(ends) == 2 and ends[0] >= ends[1]:
                yield f"{key} = {list(ends)} is empty. Give the smaller value first."
        for key in ("window", "cases"):
            if getattr(self, key) == []:
                yield f"{key} is empty. Fill it in, or leave it out."
        if self.share is not None and self.min is None and self.max is None:
            yield "has a share, but no limit to meet. Add max or min."
        if self.nodes and (loop_signal(self.signal) or (None, None))[1]:
            yield f"'{self.signal}' names a node already. Remove nodes."
