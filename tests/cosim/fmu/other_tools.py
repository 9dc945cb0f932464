"""FMUs that other people's exporters build."""

import subprocess
import sys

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
