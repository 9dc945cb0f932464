"""Checks of what the paper's theorems assume and promise, and of what they leave out."""

from neuralpi.analysis.assessment import assess
from neuralpi.analysis.existence import check_equilibrium
from neuralpi.analysis.guarantee import CAVEAT, Guarantee
from neuralpi.analysis.lyapunov import lyapunov

__all__ = ["CAVEAT", "Guarantee", "assess", "check_equilibrium", "lyapunov"]
