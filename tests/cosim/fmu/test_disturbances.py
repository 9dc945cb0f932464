"""What acts on the plant as time goes on. The tests read the disturbed input back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuralpi.common.errors import InputError
from neuralpi.scenarios.wording import series_notes
from tests.cosim.fmu.running import response, source_of, times


def loads(drive, samples, *disturbances, numbers=(1,), **keys):
    """[samples, lanes]: the load that is held from each sample on."""
    entries = [{"variable": "load"} | one for one in disturbances]
    source = source_of(drive, outputs="load", disturbances=entries, **keys)
    return response(source, samples, numbers=numbers)[1:, :, 0]


def series_file(folder, text, encoding="utf-8"):
    (folder / "load.csv").write_bytes(text.encode(encoding))
    return {"kind": "series", "file": str(folder / "load.csv")}


def test_steps_and_ramps_add_to_the_start_value(drive, each_loop):
    step = {"kind": "step", "time": 0.57, "size": 2, "duration": 0.1}
    ramp = {"kind": "ramp", "time": 0.2, "size": -1, "duration": 0.4}
    sample = np.arange(100)
    expected = 5 + 2 * ((sample >= 57) & (sample < 67)) - np.clip((sample - 20) / 40, 0, 1)
    assert_allclose(loads(drive, 100, step, ramp, parameters={"load": 5})[:, 0], expected)


def test_a_pulse_between_two_samples_is_not_lost(drive):
    heartbeat = {"kind": "step", "time": 0.012, "size": 1, "duration": 0.001}
    assert loads(drive, 4, heartbeat).ravel().tolist() == [0, 0, 1, 0]


def test_a_disturbance_on_an_action_adds_to_it(drive):
    step = {"kind": "step", "variable": "tau", "time": 0.02, "size": 10, "duration": 0.01}
    source = source_of(drive, outputs="direct", disturbances=[step])
    assert response(source, 4, 1.0).ravel().tolist() == [0, 1, 1, 11, 1]


def test_random_values_have_their_distribution_and_interval(drive):
    noise = {"kind": "random", "size": {"normal": [1, 2]}, "interval": 0.03, "time": 0.06}
    found = loads(drive, 606, noise, numbers=range(1, 21))
    assert not found[:6].any()
    values = found[6::3]
    assert np.array_equal(found[6:], np.repeat(values, 3, axis=0))
    assert len(np.unique(values)) == values.size
    assert_allclose([values.mean(), values.std()], [1, 2], atol=0.1)


def test_a_scenario_is_the_same_alone_and_in_any_batch(drive):
    drawn = {"size": {"uniform": [-1, 1]}, "time": {"uniform": [0, 0.5]}, "duration": 0.3}
    kinds = [{"kind": "step"} | drawn, {"kind": "ramp"} | drawn]
    kinds.append({"kind": "random", "size": {"uniform": [0, 1]}, "duration": 0.7})
    keys = {"parameters": {"load": {"normal": [0, 1]}}}
    together = loads(drive, 100, *kinds, numbers=[9, 4, 30], **keys)
    assert len(set(together[-1])) == 3
    for lane, number in enumerate([9, 4, 30]):
        alone = loads(drive, 100, *kinds, numbers=[number], **keys)
        assert np.array_equal(alone[:, 0], together[:, lane])


def test_a_series_replaces_the_start_value(drive, tmp_path):
    series = series_file(tmp_path, "time,load\n0.1,1\n0.3,3\n0.3,-1\n0.5,0\n")
    t = times(69)
    linear = np.where(t < 0.3, np.interp(t, [0.1, 0.3], [1, 3]), np.interp(t, [0.3, 0.5], [-1, 0]))
    assert_allclose(loads(drive, 70, series)[:, 0], linear, atol=1e-14)
    held = loads(drive, 70, series | {"interpolation": "hold", "scale": 2, "offset": 1})
    assert held[:, 0].tolist() == [3] * 30 + [-1] * 20 + [1] * 20
    source = source_of(drive, disturbances=[{"variable": "load"} | series])
    (note,) = series_notes(source.info.plan, 10.0)
    assert "covers 0.1 s to 0.5 s" in note and not source.info.varies


def test_a_series_is_read_as_a_spreadsheet_saves_it(drive, tmp_path):
    text = "Messung\r\nZeit;Last [N·m];Bemerkung\r\n0;0,5;Anfang\r\n\r\n0,02;1,5;\r\n"
    columns = {"time_column": "Zeit", "column": "Last [N·m]"}
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        series = series_file(tmp_path, text, encoding) | columns
        assert loads(drive, 4, series).ravel().tolist() == [0.5, 1, 1.5, 1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,load\n0,1\n\n2,1\n1,1\n", r"load\.csv:5: the time 1 is before 2"),
        ("time,load\n0,1\n1,high\n", r"load\.csv:3: column 'load'"),
        ("time,lod\n0,1\n", "no column is headed 'load'"),
        ("time,load\n1700000000,1\n", r"entry 1 begins at 1\.7e\+09 s"),
    ],
)
def test_a_bad_series_is_reported_by_line(drive, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loads(drive, 1, series_file(tmp_path, text))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": 10}, "when the scenario of 10 s is over"),
        ({"time": -1}, "before the start"),
        ({"variable": "J"}, "entry 1: 'J' .* cannot be set during a run"),
        ({"size": {}}, "needs one distribution"),
    ],
)
def test_a_disturbance_that_cannot_act_is_refused(drive, keys, message):
    with pytest.raises(InputError, match=message):
        loads(drive, 1, {"kind": "step", "size": 1} | keys)
