"""Checks of what the paper's theorems assume and promise, and of what they leave out."""

from neuralpi._guarantees.assessment import assess
from neuralpi._guarantees.existence import check_equilibrium
from neuralpi._guarantees.guarantee import CAVEAT, Guarantee
from neuralpi._guarantees.lyapunov import lyapunov

__all__ = ["CAVEAT", "Guarantee", "assess", "check_equilibrium", "lyapunov"]
