"""Any FMU as a plant or a controller.

The parent process reads the archive and turns the study's keys into a small plan (`source`). Only
a worker loads the FMU's code (`library`), and steps its instances in lockstep (`lanes`).
"""

from cosim._fmu.source import fmu_source

__all__ = ["fmu_source"]
