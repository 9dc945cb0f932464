"""Driving a plant source as a worker does, but in this process and with given actions."""

import pickle
import shutil
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from cosim._fmu import fmu_source
from neuralpi.study.reading import load_study

FIXED_GAINS = {"controller.kind": "linear", "controller.kp": 20.0, "controller.ki": 40.0}


def study_of(file, overrides=None, **plant):
    """The smallest study, with other keys for its plant."""
    keys = {
        "format": 1,
        "plant": {"kind": "fmu", "file": str(file), "outputs": ["w"], "inputs": ["tau"]} | plant,
        "controller": {"kind": "linear", "sample_time": 0.01, "setpoint": 1, "kp": 5, "ki": 10},
        "validation": {"duration": 10.0},
    }
    return load_study(keys, overrides)


def source_of(file, overrides=None, **plant):
    return fmu_source(study_of(file, overrides, **plant), None)


@contextmanager
def opened(source):
    with tempfile.TemporaryDirectory(prefix="dossier é ") as folder:
        for name, file in source.files.items():
            shutil.copy(file, Path(folder, name))
        with closing(pickle.loads(pickle.dumps(source)).open(Path(folder))) as running:
            yield running
        assert {path.name for path in Path(folder).iterdir()} == set(source.files)


def run(plant, samples, u=0.0, numbers=(1,)):
    """The outputs [samples + 1, lanes, nodes] under a constant action."""
    plant.start(numbers)
    outputs = [plant.y.copy()]
    for sample in range(samples):
        plant.step(sample, np.broadcast_to(u, plant.y.shape))
        outputs.append(plant.y.copy())
    return np.array(outputs)


def response(source, samples, u=0.0, numbers=(1,)):
    with opened(source) as plant:
        outputs = run(plant, samples, u, numbers)
        assert not plant.failures
    return outputs


def times(samples):
    return np.arange(samples + 1) / 100
