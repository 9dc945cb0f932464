"""What the command line needs of `cosim` beyond its public names, each imported on first use."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from cosim._fmu import describe_fmu, draft_study
    from cosim._report.comparison import (
        Comparison,
        Contender,
        Experiment,
        typical_scenario,
        write_comparison,
    )
    from cosim._validation.readiness import check_can_validate
    from cosim._validation.replay import replay_findings

__all__ = [
    "Comparison",
    "Contender",
    "Experiment",
    "check_can_validate",
    "describe_fmu",
    "draft_study",
    "replay_findings",
    "typical_scenario",
    "write_comparison",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Comparison": "cosim._report.comparison",
        "Contender": "cosim._report.comparison",
        "Experiment": "cosim._report.comparison",
        "check_can_validate": "cosim._validation.readiness",
        "describe_fmu": "cosim._fmu",
        "draft_study": "cosim._fmu",
        "replay_findings": "cosim._validation.replay",
        "typical_scenario": "cosim._report.comparison",
        "write_comparison": "cosim._report.comparison",
    },
)
