"""What the simulators' tests share: their extras, a bare loop, and the manual's commands."""

import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from cosim._simulators import simulator_source
from tests.docs.blocks import ROOT, code_blocks


def extra(module):
    """CI installs every extra, so there a missing one is a failure."""
    return importlib.import_module(module) if os.environ.get("CI") else pytest.importorskip(module)


def source_of(study):
    return simulator_source(study, study.validation.plant or study.plant)


def drive(study, action=lambda sample, y: 0 * y, numbers=(1,)):
    """Step the study's simulator with no master. Returns the plant, and y and eta by sample."""
    source = source_of(study)
    with tempfile.TemporaryDirectory() as folder:
        for name, file in source.files.items():
            shutil.copy(file, Path(folder, name))
        plant = source.open(Path(folder))
        try:
            plant.start(numbers)
            y, eta = [plant.y.copy()], [plant.eta.copy()]
            for sample in range(round(study.validation.duration / study.controller.sample_time)):
                plant.step(sample, action(sample, plant.y))
                if plant.failures:
                    break
                y.append(plant.y.copy())
                eta.append(plant.eta.copy())
        finally:
            plant.close()
    return plant, np.array(y), np.array(eta)


def run_manual(page, folder, replacing=()):
    """Run a page's shell blocks in a folder that has the examples."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for block in code_blocks(page, "sh"):
        for old, new in replacing:
            block = block.replace(old, new)
        done = subprocess.run(
            ["sh", "-ec", block],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, block + done.stdout + done.stderr
