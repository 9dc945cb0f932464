"""What the command line needs of `cosim` beyond its public names, each imported on first use."""

from typing import TYPE_CHECKING

from _neuralpi_imports import lazy_names

if TYPE_CHECKING:
    from cosim._fmu import describe_fmu, draft_study
    from cosim._identification.drafting import measured_draft
    from cosim._identification.procedure import train_on_fitted_model
    from cosim._report.comparison import (
        Comparison,
        Contender,
        Experiment,
        typical_scenario,
        write_comparison,
    )
    from cosim._report.comparison.writing import refuse_foreign_comparison
    from cosim._validation.attempt import attempt
    from cosim._validation.folder import refuse_foreign_files
    from cosim._validation.readiness import check_can_validate
    from cosim._validation.replay import replay_findings
    from cosim._validation.request import run_folder_of

__all__ = [
    "Comparison",
    "Contender",
    "Experiment",
    "attempt",
    "check_can_validate",
    "describe_fmu",
    "draft_study",
    "measured_draft",
    "refuse_foreign_comparison",
    "refuse_foreign_files",
    "replay_findings",
    "run_folder_of",
    "train_on_fitted_model",
    "typical_scenario",
    "write_comparison",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Comparison": "cosim._report.comparison",
        "Contender": "cosim._report.comparison",
        "Experiment": "cosim._report.comparison",
        "attempt": "cosim._validation.attempt",
        "check_can_validate": "cosim._validation.readiness",
        "describe_fmu": "cosim._fmu",
        "draft_study": "cosim._fmu",
        "refuse_foreign_comparison": "cosim._report.comparison.writing",
        "refuse_foreign_files": "cosim._validation.folder",
        "run_folder_of": "cosim._validation.request",
        "replay_findings": "cosim._validation.replay",
        "measured_draft": "cosim._identification.drafting",
        "train_on_fitted_model": "cosim._identification.procedure",
        "typical_scenario": "cosim._report.comparison",
        "write_comparison": "cosim._report.comparison",
    },
)
