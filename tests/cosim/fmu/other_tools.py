"""FMUs that other people's exporters build."""

import contextlib
import subprocess
import sys
from pathlib import Path

import casadi
import fmpy

from tests.cosim.fmu.drives import shared_library, write_zip

_PYTHON_MODEL = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class {name}(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        for name in {inputs}:
            setattr(self, name, 0.0)
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        self.state, self.kp = 0.0, 5.0
        self.register_variable(
            Real("kp", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
        )
        self.register_variable(
            Real("{output}", causality=Fmi2Causality.output, getter=lambda: {value})
        )

    def do_step(self, time, size):
        self.state += size * ({derivative})
        return True
"""


def _python_fmu(folder, **model):
    script = folder / f"{model['name']}.py"
    script.write_text(_PYTHON_MODEL.format(**model))
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", script, "-d", folder]
    subprocess.run(command, check=True, capture_output=True)
    return folder / f"{model['name']}.fmu"


def python_drive(folder):
    """w' = tau - w, by forward Euler."""
    model = {"inputs": ["tau"], "output": "w", "value": "self.state"}
    return _python_fmu(folder, name="EulerDrive", derivative="self.tau - self.state", **model)


def python_pi(folder):
    """torque = kp e + 10 s, s' = e, with e = reference - speed."""
    error = "(self.reference - self.speed)"
    model = {"inputs": ["speed", "reference"], "output": "torque", "derivative": error}
    return _python_fmu(folder, name="PI", value=f"self.kp * {error} + 10 * self.state", **model)


def casadi_drive(folder):
    """w' = tau - w³, as FMI 3 model exchange. CasADi writes its files to the working folder."""
    model = casadi.DaeBuilder("cubic")
    tau, w = model.add("tau", "input"), model.add("w", "output", {"start": 0.0})
    model.eq(model.der(w), tau - w**3)
    with contextlib.chdir(folder):
        files = {name: Path(name).read_text() for name in model.export_fmu({"no_warning": True})}
    description = files.pop("modelDescription.xml")
    files.pop("buildDescription.xml", None)
    code = "".join(f'#include "{name}"\n' for name in files if name.endswith(".c"))
    binary = f"binaries/{fmpy.platform_tuple}/cubic{fmpy.sharedLibraryExtension}"
    library = shared_library((("all.c", code), *files.items()), "-w")
    return write_zip(folder / "cubic.fmu", {"modelDescription.xml": description, binary: library})
