"""Importing a power-flow case as a study.

A reader gives a `Case`; then come the power flow, the machines, the Kron reduction, the choice of
lines, the sizing of the study, and its files. Each step adds what it assumes to the case.
"""

from neuralpi.grids.importing import ImportSummary, import_case

__all__ = ["ImportSummary", "import_case"]
