"""OpenModelica's own simulator, as a reference."""

import os

import numpy as np
import pytest

from fmu_models._openmodelica.script import find_omc, literal, run_script


def need_omc():
    if not (omc := find_omc()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("OpenModelica's omc is not on PATH")
    return omc


def simulate(folder, files, model, stop, intervals, tolerance=1e-10):
    """Each variable at the ends of equal intervals. At an event, it has its value after it."""
    options = (
        f"stopTime = {stop}, numberOfIntervals = {intervals}, tolerance = {tolerance}, "
        'outputFormat = "csv", fileNamePrefix = "run", cflags = "-O0"'
    )
    statements = [f"loadFile({literal(str(file))}, uses = false)" for file in files]
    statements.append('setCompiler("cc")')  # conda-forge's names one on the machine that built it
    # This optimisation takes `tanh(if p > 0 then noEvent(mod(p, 1)) else x)` for a constant.
    statements.append('setCommandLineOptions("--postOptModules-=wrapFunctionCalls")')
    statements.append(f"result := simulate({model}, {options})")
    run_script(need_omc(), statements, folder, [], model, {})
    messages = (folder / "run.log").read_text()
    assert "The simulation finished successfully" in messages, messages
    heading, *rows = (folder / "run_res.csv").read_text().splitlines()
    table = np.loadtxt(rows, delimiter=",", ndmin=2)
    times = np.linspace(0, stop, intervals + 1)
    last = np.searchsorted(table[:, 0], times + 1e-9 * stop / intervals) - 1
    assert table[last, 0] == pytest.approx(times)
    return dict(zip(heading.strip('"').split('","'), table[last].T, strict=True))
