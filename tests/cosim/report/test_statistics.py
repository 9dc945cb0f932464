"""The confidence intervals of a comparison, against SciPy and against their own promise."""

import numpy as np
import pytest
from scipy import stats

from cosim._report.statistics import difference, mean, relative_change


def paired_costs(random, count):
    """The second is 0.7 of the first in the mean, and both follow the scenario's size."""
    size = random.gamma(4, size=count)
    return size * random.uniform(0.9, 1.1, count), size * random.uniform(0.5, 0.9, count)


def test_intervals_are_those_of_students_tests():
    linear, neural = paired_costs(np.random.default_rng(0), 12)
    assert mean(neural)[1:] == pytest.approx(stats.ttest_1samp(neural, 0).confidence_interval())
    paired = stats.ttest_rel(neural, linear).confidence_interval()
    assert difference(neural, linear)[1:] == pytest.approx(paired)


def test_the_interval_of_a_relative_change_holds_the_truth_95_times_in_100():
    random = np.random.default_rng(0)
    changes = [relative_change(*paired_costs(random, 200)[::-1]) for _ in range(2000)]
    assert np.mean([low < -0.3 < high for _, low, high in changes]) == pytest.approx(
        0.95, abs=0.015
    )


def test_a_scenario_with_no_cost_drops_out_of_both_sides():
    values, reference = np.array([1, np.nan, 3, np.inf]), np.array([2, 100, 6, 100.0])
    assert difference(values, reference).value == -2
    assert relative_change(values, reference).value == -0.5


def test_too_few_scenarios_give_no_interval():
    np.testing.assert_array_equal(mean(np.array([2.0])), [2, np.nan, np.nan])
    assert np.isnan(mean(np.array([np.nan]))).all()
    assert np.isnan(relative_change(np.ones(3), np.zeros(3))).all()
