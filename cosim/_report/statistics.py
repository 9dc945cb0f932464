"""Means over scenarios and paired differences, with 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from neuralpi.common.arrays import Array


class Estimate(NamedTuple):
    """NaN stands for what too few scenarios cannot tell."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


def mean(values: Array) -> Estimate:
    """Student's interval, over the scenarios that have a value."""
    values = values[np.isfinite(values)]
    return _around(values.mean(), values) if len(values) else Estimate()


def difference(values: Array, reference: Array) -> Estimate:
    """Scenario by scenario, so that how hard each one is drops out."""
    return mean(values - reference)


def relative_change(values: Array, reference: Array) -> Estimate:
    """The ratio of the means, less one. The interval allows for the error of both means."""
    both = np.isfinite(values) & np.isfinite(reference)
    values, reference = values[both], reference[both]
    if not reference.sum() > 0:
        return Estimate()
    ratio = values.sum() / reference.sum()
    return _around(ratio - 1, (values - ratio * reference) / reference.mean())


def _around(centre: float, scatter: Array) -> Estimate:
    if (count := len(scatter)) < 2:
        return Estimate(float(centre))
    reach = stdtrit(count - 1, 0.975) * scatter.std(ddof=1) / np.sqrt(count)
    return Estimate(float(centre), float(centre - reach), float(centre + reach))
