"""Events and cases in ANDES and HELICS."""

import numpy as np
import pytest

import cosim
from neuralpi import InputError
from tests.cosim.simulators.driving import drive, source_of
from tests.cosim.simulators.test_andes import kundur, stock_system
from tests.cosim.simulators.test_helics import lag_study


@pytest.mark.slow
def test_a_case_opens_and_recloses_a_line_as_andes_itself_does():
    system = stock_system("kundur")
    system.Toggle.u.v[0] = 0
    for time in (0.2, 0.6):
        system.add("Toggle", model="Line", dev="Line_5", t=time)
    system.setup()
    system.PFlow.run()
    system.TDS.config.update(tf=1.2, tstep=0.01, no_tqdm=1, criteria=0)
    assert system.TDS.run()
    series, times = system.dae.ts, 0.02 * np.arange(61)
    expected = [60 * np.interp(times, series.t, series.x[:, at]) for at in system.GENROU.omega.a]
    outage = {"kind": "outage", "lines": "Line_5", "time": 0.2, "duration": 0.4}
    trip = {"kind": "trip", "buses": 4, "time": 0.2}
    cases = [{"name": "line", "events": [outage]}, {"name": "unit", "events": [trip]}]
    study = kundur(1.2, {"cases": cases}, max_step=0.01)
    y = drive(study)[1][:, 0]
    assert np.abs(y - 60).max() > 5e-3
    np.testing.assert_allclose(y.T, expected, rtol=0, atol=2e-4)
    assert drive(study, numbers=[2])[1].min() < 59.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"kind": "outage", "lines": [[7, 8]]}, "3 join 7 and 8. Name those that you mean: 'Line_"),
        ({"kind": "trip", "buses": [1, 2, 3, 4]}, "would leave no machine"),
        (
            {"kind": "parameter", "variable": "H", "size": 1},
            "cannot be applied to a plant in ANDES",
        ),
    ],
)
def test_what_andes_cannot_do_is_refused(event, words):
    with pytest.raises(InputError, match=words):
        source_of(kundur(overrides={"events": [event]}))


def test_a_federate_warms_up_and_takes_loads_and_a_moving_set_point(tmp_path):
    events = [
        {"kind": "load", "nodes": 2, "size": 0.5, "time": 0.3},
        {"kind": "setpoint", "value": 3.0, "time": 1.0},
    ]
    keys = {"events": events, "scenarios.warm_up": 0.5, "controller.initial_action": 2.0}
    study = lag_study("loaded=1", "samples=25", overrides=keys)
    trace = cosim.validate(study, tmp_path, workers=1).trace
    y = [np.full(2, 2 - 0.9**5)]
    for sample in range(20):
        u = 2 + 5 * (2 + (sample >= 10) - y[-1])
        y.append(y[-1] + 0.1 * (u - y[-1] - np.array([0, 0.5]) * (sample >= 3)))
    np.testing.assert_allclose(trace[["y[1]", "y[2]"]], y, rtol=1e-12)
