"""Any FMU as a plant or a controller.

The parent process reads the archive and turns the study's keys into a small plan (`source`). Only
a worker loads the FMU's code (`library`), and steps its instances in lockstep (`lanes`).
"""

from cosim._fmu.describe import describe_fmu
from cosim._fmu.draft import draft_study
from cosim._fmu.source import fmu_source

__all__ = ["describe_fmu", "draft_study", "fmu_source"]
