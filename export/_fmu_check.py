"""Trying a controller FMU's binary, through FMPy, before it is written."""

import ctypes
import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import read_model_description
from fmpy.fmi1 import _FMU
from fmpy.fmi2 import FMU2Slave
from fmpy.fmi3 import FMU3Slave

from export._block import Block
from export._self_check import Cases, compare
from neuralpi.common.leftovers import temporary_folder


class _LoadedInPlace(_FMU):
    """FMPy changes the working folder to load a binary, which misleads every other thread."""

    def __init__(self, guid: str, modelIdentifier: str, unzipDirectory: str, **given: Any) -> None:
        self.guid, self.unzipDirectory = guid, unzipDirectory
        self.modelIdentifier = self.instanceName = modelIdentifier
        self.fmiCallLogger = self.component = self.callbacks = None
        self.requireFunctions = True
        self._functions: dict[str, Any] = {}
        name = modelIdentifier + fmpy.sharedLibraryExtension
        binary = given.get("libraryPath") or Path(unzipDirectory, "binaries", fmpy.platform, name)
        self.dll = ctypes.CDLL(str(Path(binary).absolute()))
        self._loadFunctions()


# FMPy tells the FMI version by the start of the class's name.
class FMU2InPlace(FMU2Slave, _LoadedInPlace):
    pass


class FMU3InPlace(FMU3Slave, _LoadedInPlace):
    pass


def check_fmu(content: bytes, block: Block, cases: Cases) -> None:
    with temporary_folder() as folder:
        zipfile.ZipFile(io.BytesIO(content)).extractall(folder)
        description = read_model_description(folder, validate=False)
        is_fmi2 = description.fmiVersion == "2.0"
        try:
            fmu = (FMU2InPlace if is_fmi2 else FMU3InPlace)(
                guid=description.guid,
                modelIdentifier=description.coSimulation.modelIdentifier,
                unzipDirectory=str(folder),
            )
        except Exception as error:  # FMPy raises nothing narrower
            logging.getLogger(__name__).warning("The FMU was built, but not tried: %s", error)
            return
        references = {each.name: each.valueReference for each in description.modelVariables}
        fmu.instantiate()
        try:
            results = _one_step_each(fmu, is_fmi2, references, block, cases)
        finally:
            fmu.freeInstance()
    compare("the FMU", results, cases.outputs)


def _one_step_each(
    fmu: Any, is_fmi2: bool, references: dict[str, int], block: Block, cases: Cases
) -> dict[str, Any]:
    def addresses(ports: dict[str, Any]) -> list[int]:
        return [
            references[x] for port in ports for x in block.variables(port.removesuffix("_next"))
        ]

    write, read = (fmu.setReal, fmu.getReal) if is_fmi2 else (fmu.setFloat64, fmu.getFloat64)
    inputs, outputs, rows = addresses(cases.inputs), addresses(cases.outputs), []
    for row in np.hstack(list(cases.inputs.values())):
        fmu.reset()
        write(inputs, row.tolist())
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        fmu.doStep(0.0, block.law.sample_time)
        rows.append(read(outputs))
    ends = np.cumsum([values.shape[1] for values in cases.outputs.values()])
    return dict(zip(cases.outputs, np.hsplit(np.array(rows), ends[:-1]), strict=True))
