"""Controllers side by side, on the same plant and scenarios."""

from cosim._report.comparison.experiment import Contender, Experiment, typical_scenario
from cosim._report.comparison.writing import Comparison, write_comparison

__all__ = ["Comparison", "Contender", "Experiment", "typical_scenario", "write_comparison"]
