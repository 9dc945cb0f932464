"""Exact time, order of calls, and plants with a step of their own."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._fmu import lockstep
from cosim._fmu.clock import Clock, exact
from neuralpi.common.errors import InputError
from tests.cosim.fmu.drives import drive_fmu, edit_description
from tests.cosim.fmu.running import response, source_of, times


def test_lanes_follow_the_closed_form(drive, each_loop):
    torques = np.array([[1.0], [-2.0], [0.5]])
    y = response(source_of(drive, parameters={"J": 2}), 100, torques, numbers=[1, 2, 3])
    assert_allclose(y[:, :, 0], np.outer(1 - np.exp(-times(100) / 2), torques), atol=1e-14)


@pytest.mark.parametrize("sample_time", ["0.01", "0.003", "0.07", "0.0001234567"])
def test_points_are_the_doubles_nearest_their_decimals(drive, each_loop, sample_time):
    keys = {"controller.sample_time": float(sample_time)}
    points = [float(k * Decimal(sample_time)) for k in range(301)]
    assert points != [k * float(sample_time) for k in range(301)]
    assert response(source_of(drive, keys, outputs="point"), 300)[1:, 0, 0].tolist() == points[:-1]
    sizes = response(source_of(drive, keys, outputs="size"), 300)[1:, 0, 0]
    assert sizes.tolist() == np.diff(points).tolist()


def test_time_does_not_drift():
    assert Clock(exact(0.01)).steps(9_999_957)[0][0] == 99999.57
    assert Clock(exact(1 / 60)).time(6_000_003) == 100000.05


def test_a_finer_plant_takes_several_steps_in_a_sample(tmp_path, each_loop):
    file = drive_fmu(tmp_path / "fine.fmu", step=0.002)
    source = source_of(file, outputs="point")
    expected = [float(Decimal("0.01") * k + Decimal("0.008")) for k in range(100)]
    assert response(source, 100)[1:, 0, 0].tolist() == expected
    assert "5 steps of 0.002 s" in source.info.notes[0]
    assert_allclose(response(source_of(file), 100, 1.0)[:, 0, 0], 1 - np.exp(-times(100)))


def test_a_recommended_step_is_not_exceeded_and_can_be_overridden(tmp_path):
    file = drive_fmu(tmp_path / "fine.fmu", step=0.003)
    assert_allclose(response(source_of(file, outputs="size"), 3)[1:], 0.0025)
    assert_allclose(response(source_of(file, outputs="size", step=0.01), 3)[1:], 0.01)


def test_a_fixed_step_never_varies(tmp_path):
    file = drive_fmu(tmp_path / "fixed.fmu", step=0.005, fixed_step=True)
    assert set(response(source_of(file, outputs="size"), 200)[1:].ravel()) == {0.005}


def test_a_coarser_fixed_plant_shows_nothing_before_its_time(tmp_path, each_loop):
    source = source_of(drive_fmu(tmp_path / "coarse.fmu", step=0.05, fixed_step=True))
    held = np.arange(21) // 5 * 0.05
    assert_allclose(response(source, 20, 1.0)[:, 0, 0], 1 - np.exp(-held))
    assert "once in 5 samples" in source.info.notes[0]


def test_a_fixed_step_that_does_not_fit_is_refused(tmp_path):
    file = drive_fmu(tmp_path / "odd.fmu", step=0.003, fixed_step=True)
    with pytest.raises(InputError, match=r"steps by 0\.003 s.*controller\.sample_time a multiple"):
        source_of(file)


def test_inputs_are_set_before_initialisation_ends(drive):
    from_the_start = {"kind": "step", "variable": "load", "size": 0.25}
    source = source_of(
        drive, outputs="first_load", parameters={"load": 2}, disturbances=[from_the_start]
    )
    assert response(source, 0).item() == 2.25


def test_feedthrough_is_stated_with_its_delay(drive):
    assert source_of(drive).info.notes == ()
    source = source_of(drive, outputs="direct")
    (note,) = source.info.notes
    assert "has direct feed-through" in note and "one sample (0.01 s)" in note
    assert response(source, 2, 3.0).ravel().tolist() == [0, 3, 3]
    edit_description(drive, (' dependencies=""', ""))
    assert "may have direct feed-through" in source_of(drive).info.notes[0]


def test_stepping_needs_no_compiler(drive, tmp_path, monkeypatch):
    assert lockstep.compiled_loop() is not None
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr("cosim._fmu.lanes.compiled_loop", lockstep.compiled_loop.__wrapped__)
    assert lockstep.compiled_loop.__wrapped__() is None
    assert_allclose(response(source_of(drive), 10, 1.0)[-1], 1 - np.exp(-0.1))
