"""Checks of what the paper's theorems assume and promise, and of what they leave out."""

from neuralpi.analysis.assessment import assess
from neuralpi.analysis.existence import check_equilibrium
from neuralpi.analysis.guarantee import CAVEAT, Guarantee
from neuralpi.analysis.loop_margins import LinearLoop, Margins
from neuralpi.analysis.lyapunov import lyapunov
from neuralpi.analysis.operating_points import (
    OperatingPoint,
    operating_point,
    plant_operating_point,
)

__all__ = [
    "CAVEAT",
    "Guarantee",
    "LinearLoop",
    "Margins",
    "OperatingPoint",
    "assess",
    "check_equilibrium",
    "lyapunov",
    "operating_point",
    "plant_operating_point",
]
