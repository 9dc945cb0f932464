"""Validation in closed loop, and its report. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from cosim._report import Report, open_report
    from cosim._simulators.federate import run_federate
    from cosim._validation.largest_stress import StressLimit, largest_stress
    from cosim._validation.replay import Replay, replay
    from cosim._validation.validate import validate

__all__ = [
    "Replay",
    "Report",
    "StressLimit",
    "largest_stress",
    "open_report",
    "replay",
    "run_federate",
    "validate",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Replay": "cosim._validation.replay",
        "Report": "cosim._report",
        "StressLimit": "cosim._validation.largest_stress",
        "largest_stress": "cosim._validation.largest_stress",
        "open_report": "cosim._report",
        "replay": "cosim._validation.replay",
        "run_federate": "cosim._simulators.federate",
        "validate": "cosim._validation.validate",
    },
)
