"""Whole validations, in real workers, of FMUs from other exporters and of the manual's examples."""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from cosim import open_report, validate
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.fmu.other_tools import casadi_drive, python_drive, python_pi
from tests.cosim.fmu.running import study_of
from tests.docs.blocks import code_blocks

PAGE, CONTROLLERS = "docs/own-fmu.md", "docs/other-controllers.md"


def closed_loop(advance, samples, kp=5):
    w, s, speeds = 0.0, 0.0, []
    for _ in range(samples):
        speeds.append(w)
        w, s = advance(w, kp * (1 - w) + 10 * s), s + 0.01 * (1 - w)
    return speeds


def exact_drive(w, tau):
    return tau + (w - tau) * np.exp(-0.01)


def traced(run):
    return pd.read_csv(run / "trace.csv")["y[1]"]


def test_a_pythonfmu_plant(tmp_path):
    study = study_of(python_drive(tmp_path), {"validation.scenarios": 3, "validation.duration": 4})
    assert validate(study, tmp_path / "run", workers=1).passed
    expected = closed_loop(lambda w, tau: w + 0.01 * (tau - w), 401)
    assert_allclose(traced(tmp_path / "run"), expected, atol=1e-12)


def test_a_casadi_plant(tmp_path):
    def advance(w, tau):
        return solve_ivp(lambda _, x: tau - x**3, (0, 0.01), [w], rtol=1e-10, atol=1e-12).y[0, -1]

    study = study_of(casadi_drive(tmp_path), {"validation.duration": 3}, tolerance=1e-9)
    assert validate(study, tmp_path / "run", workers=1).passed
    assert_allclose(traced(tmp_path / "run"), closed_loop(advance, 301), atol=1e-6)


@pytest.mark.slow
def test_the_manual(tmp_path):
    def neuralpi(*arguments):
        command = [sys.executable, "-m", "neuralpi_cli", *arguments]
        finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stdout + finished.stderr

    drive_fmu(tmp_path / "drive.fmu")
    python_pi(tmp_path).rename(tmp_path / "pi.fmu")
    smallest, varied = code_blocks(PAGE, "toml")
    controller = code_blocks(CONTROLLERS, "toml")[0]
    files = {
        "smallest.toml": smallest,
        "varied.toml": varied,
        "with-pi.toml": smallest + controller,
    }
    for name, text in (files | {"load.csv": code_blocks(PAGE, "csv")[0]}).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    for line in "".join(code_blocks(PAGE, "sh") + code_blocks(CONTROLLERS, "sh")).splitlines():
        neuralpi(*shlex.split(line)[1:])
    assert_allclose(
        traced(tmp_path / "runs/with-pi"), closed_loop(exact_drive, 1001, 4), atol=1e-12
    )
    assert open_report(tmp_path / "runs/draft").passed
    assert validate(tmp_path / "smallest.toml", tmp_path / "smallest").passed
    assert_allclose(traced(tmp_path / "smallest"), closed_loop(exact_drive, 1001), atol=1e-12)
    report = validate(tmp_path / "varied.toml", tmp_path / "varied", workers=1)
    assert report.passed and report.scenarios["transient_cost"].nunique() == 20
