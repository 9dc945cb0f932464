"""Building small models and running FMUs through FMPy."""

import contextlib
import tempfile

import fmpy
import numpy as np

from fmu_models import build_fmu


def build(folder, text, model="M", **options):
    source = folder / "model.mo"
    source.write_text(text, encoding="utf-8")
    return build_fmu(source, model, folder / "model.fmu", **{"compiler": "builtin", **options})


class Running:
    """A co-simulation instance of either FMI version, with variables by name."""

    def __init__(self, path, folder):
        self.description = fmpy.read_model_description(path)
        self.variables = {v.name: v for v in self.description.modelVariables}
        self.is_fmi2 = self.description.fmiVersion == "2.0"
        self.fmu = fmpy.instantiate_fmu(
            fmpy.extract(path, folder), self.description, "CoSimulation", logger=self._log
        )
        self.log = []
        self.time = 0.0

    def _log(self, *arguments):
        self.log.append(arguments[-1].decode())

    def _references(self, name):
        if name in self.variables:
            return [self.variables[name].valueReference]
        found = [key for key in self.variables if key.startswith(f"{name}[")]
        assert found, name
        return [self.variables[key].valueReference for key in found]

    def __getitem__(self, name):
        get = self.fmu.getReal if self.is_fmi2 else self.fmu.getFloat64
        values = np.array(get(self._references(name)))
        return values[0] if name in self.variables else values

    def __setitem__(self, name, values):
        references = self._references(name)
        put = self.fmu.setReal if self.is_fmi2 else self.fmu.setFloat64
        put(references, np.broadcast_to(values, len(references)).tolist())

    def start(self, **values):
        for name, value in values.items():
            self[name] = value
        self.time = 0.0
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        return self

    def step(self, size, count=1):
        for _ in range(count):
            self.fmu.doStep(self.time, size)
            self.time += size
        return self


@contextlib.contextmanager
def running(path):
    with tempfile.TemporaryDirectory() as folder:
        instance = Running(path, folder)
        try:
            yield instance
        finally:
            instance.fmu.freeInstance()
