"""Running exported files as a user would, with nothing of ours in between."""

import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import onnxruntime
from fmpy.fmi2 import FMU2Slave, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE
from fmpy.fmi3 import FMU3Slave


def onnx_step(file):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    names = [output.name for output in session.get_outputs()]
    return lambda **inputs: dict(zip(names, session.run(None, inputs), strict=True))


class Fmu:
    """One instance of an FMU of either version, addressed by port: `y` is y[1], y[2] and so on."""

    def __init__(self, file, folder):
        if not Path(folder, "modelDescription.xml").exists():
            fmpy.extract(file, folder)
        self.description = description = fmpy.read_model_description(file, validate=False)
        self.is_fmi2 = description.fmiVersion == "2.0"
        self.raw = (FMU2Slave if self.is_fmi2 else FMU3Slave)(
            guid=description.guid,
            modelIdentifier=description.coSimulation.modelIdentifier,
            unzipDirectory=str(folder),
        )
        self.log, self.ports, self.time = [], {}, 0.0
        for variable in description.modelVariables:
            self.ports.setdefault(variable.name.split("[")[0], []).append(variable.valueReference)

        def log(*arguments):
            self.log.append(arguments[-1].decode())

        if self.is_fmi2:
            self._callbacks = fmi2CallbackFunctions(logger=fmi2CallbackLoggerTYPE(log))
            self.raw.instantiate(callbacks=self._callbacks)
        else:
            self.raw.instantiate(logMessage=log)

    def initialize(self, start=0.0, **inputs):
        self.time = start
        if self.is_fmi2:
            self.raw.setupExperiment(startTime=start)
            self.raw.enterInitializationMode()
        else:
            self.raw.enterInitializationMode(startTime=start)
        self.set(**inputs)
        self.raw.exitInitializationMode()
        return self

    def set(self, **inputs):
        write = self.raw.setReal if self.is_fmi2 else self.raw.setFloat64
        for port, values in inputs.items():
            write(self.ports[port], np.resize(values, len(self.ports[port])).tolist())

    def get(self, port):
        return np.array(
            (self.raw.getReal if self.is_fmi2 else self.raw.getFloat64)(self.ports[port])
        )

    def step(self, size, **inputs):
        self.set(**inputs)
        self.raw.doStep(self.time, size)
        self.time += size
        return self.get("u")


def closed_loop(study, file, samples=300):
    """The ONNX file on the design's plant equations, hit hard enough to reach any limits.

    Returns the inputs and the outputs of each sample.
    """
    plant, dt, step = study.plant, study.controller.sample_time, onnx_step(file)
    nodes, is_grid = plant.nodes, plant.kind == "grid"
    push = np.random.default_rng(2).uniform(-1, 1, nodes)
    y = np.full(nodes, 60.0) if is_grid else 5.5 + push
    angle, gaps, s = np.zeros(nodes), np.full(nodes - 1, 2.0), np.zeros((1, nodes))
    history = []
    for sample in range(samples):
        inputs = {
            "y": y[None],
            "y_ref": np.array([[study.controller.setpoint + sample // 200 / 50]]),
        }
        inputs |= {} if is_grid else {"eta": gaps[None]}
        outputs = step(s=s, **inputs)
        history.append((inputs, outputs))
        u, s = outputs["u"][0], outputs["s_next"]
        if is_grid:
            need = 3 * push + 5 * np.sin(angle - angle.mean()) + np.array(plant.damping) * (y - 60)
            y = y + dt * (u - need) / np.array(plant.inertia)
            angle = angle + dt * 2 * np.pi * (y - 60)
        else:
            y = y + dt * (np.array(plant.preferred_speed) - y + u / np.array(plant.rho))
            gaps = gaps - dt * np.diff(y)
    return history


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def tool(name):
    return str(Path(sys.executable).with_name(name))
