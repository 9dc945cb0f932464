"""The controller FMU as model exchange, in FMPy's solver."""

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from export import export_controller
from export.untrained import export_untrained
from neuralpi import load_study
from neuralpi.runs.folder import writing_run

KP, KI, SAMPLE_TIME = 2.0, 3.0, 0.1


def pi_fmu(folder, format):
    law = {"kind": "linear", "sample_time": SAMPLE_TIME, "setpoint": 1, "kp": KP, "ki": KI}
    (folder / "absent.fmu").touch()
    plant = {"kind": "fmu", "file": str(folder / "absent.fmu"), "outputs": "y", "inputs": "u"}
    with writing_run(load_study({"format": 1, "plant": plant, "controller": law}), folder) as run:
        export_untrained(run, 1)
    return export_controller(run, format=format)


@pytest.mark.parametrize("format", ["fmu2", "fmu3"])
@pytest.mark.parametrize("start", [0.0, 3600.0])
def test_each_sample_is_a_time_event(tmp_path, format, start):
    ramp = np.array([(start, 0.0), (start + 2, 2.0)], [("time", float), ("y[1]", float)])
    result = fmpy.simulate_fmu(
        pi_fmu(tmp_path, format),
        fmi_type="ModelExchange",
        start_time=start,
        stop_time=start + 1,
        output_interval=SAMPLE_TIME / 2,
        input=ramp,
        record_events=False,
    )
    error = 1 - SAMPLE_TIME * np.arange(10)
    expected = KP * error + KI * SAMPLE_TIME * (np.cumsum(error) - error)
    between = start + SAMPLE_TIME * (np.arange(10) + 0.5)
    assert_allclose(np.interp(between, result["time"], result["u[1]"]), expected, atol=1e-9)
