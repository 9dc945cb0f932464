"""A threshold of the verdict. `Criterion.keeps` judges a campaign and a scenario alike."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import betaincinv


@dataclass(frozen=True, eq=False)
class Criterion:
    name: str
    column: str
    """The figure of each scenario that it is made from."""
    limit: float | None
    meaning: str
    unit: str = ""
    bound: Literal["at most", "at least"] = "at most"
    over: Literal["worst", "sum", "scenarios", "mean", "excess"] = "worst"
    """How the scenarios' figures make one value; "scenarios" counts those above zero."""
    floor: float | None = None
    """A least value, beside a limit that is "at most"."""
    strict: bool = False
    """Whether the limit itself is past it."""
    unbounded: bool = False
    """Whether a scenario that diverged counts as infinitely bad, and not by its figure so far."""
    sampled: bool = False
    """Whether only some scenarios are measured. The others then have NaN, and keep it."""
    share: float | None = None
    """How many of the scenarios must keep it, where not all must."""
    cases: Any = None
    """For a requirement: whether it applies, for each case."""
    entries: tuple[str, ...] = ()
    """For a requirement: the names of its signal's entries."""

    @property
    def judges_each(self) -> bool:
        return self.over not in ("mean", "excess")

    @property
    def is_required(self) -> bool:
        return self.cases is not None

    def margin(self, values: Any) -> Any:
        """To the nearer limit, and below zero past it. With no limit, to zero."""
        limit = self.limit or 0.0
        margin = limit - values if self.bound == "at most" else values - limit
        margin = margin if self.floor is None else np.minimum(margin, values - self.floor)
        # What never rose or settled has no value, and so meets no least one either.
        return np.where(np.isinf(values), -np.inf, margin) if self.is_required else margin

    def keeps(self, values: Any) -> Any:
        """What could not be measured does not keep a threshold."""
        if self.limit is None:
            return np.full(np.shape(values), True)
        margin = self.margin(values)
        return np.isfinite(values) & (margin > 0 if self.strict else margin >= 0)

    def relative_margin(self, values: Any) -> Any:
        """The margin as a share of the limit, or of the span between two, to rank requirements."""
        scale = abs((self.limit or 0.0) - (self.floor or 0.0))
        with np.errstate(all="ignore"):
            margin = self.margin(values)
            return margin / scale if scale else np.sign(margin)


def scenarios_to_show(share: float) -> int:
    """The fewest that all must pass, for the lower bound of `pass_rate` to reach this share."""
    return math.ceil(math.log(0.025) / math.log(share))


def pass_rate(passed: Any) -> tuple[float, float, float]:
    """The share that passed, with Clopper and Pearson's exact two-sided 95% bounds."""
    good, bad = int(np.sum(passed)), int(np.sum(~passed))
    low = betaincinv(good, bad + 1, 0.025) if good else 0.0
    high = betaincinv(good + 1, bad, 0.975) if bad else 1.0
    return good / (good + bad), float(low), float(high)
