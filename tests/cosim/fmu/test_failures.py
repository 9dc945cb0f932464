"""An instance that fails costs only its lane, and nothing piles up."""

import gc

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from tests.cosim.fmu.drives import drive_fmu, edit_description, read_zip, write_zip
from tests.cosim.fmu.running import opened, response, run, source_of, times

TORQUES = np.array([[1.0], [2.0], [1.0]])
WHEN = "tau > 1.5 && time >= 0.05"


@pytest.mark.parametrize(
    ("fault", "where", "cause"),
    [
        ("error", "step", "status 'error' from fmi2DoStep at t = 0.05 s"),
        ("discard", "step", "status 'discard' from fmi2DoStep at t = 0.05 s"),
        ("error", "get", "status 'error' from fmi2GetReal at t = 0.05 s"),
        ("nan", "step", "gave NaN for 'w' at t = 0.06 s"),
        ("inf", "step", "gave inf for 'w' at t = 0.06 s"),
    ],
)
def test_the_other_lanes_go_on(tmp_path, each_loop, capfd, fault, where, cause):
    with opened(source_of(drive_fmu(tmp_path / "d.fmu", fault, WHEN, where=where))) as plant:
        y = run(plant, 10, TORQUES, numbers=[1, 2, 3])[:, :, 0]
        assert list(plant.failures) == [1] and cause in plant.failures[1]
        assert plant.failures[1].endswith("lines: [error] the bearing seized at 0.05")
        assert_allclose(y[:, 0], 1 - np.exp(-times(10)))
        assert_allclose(y[:, 2], y[:, 0])
        assert_allclose(y[5:, 1], 2 * (1 - np.exp(-0.05)))
        assert_allclose(run(plant, 10, 1.0, numbers=[4, 5])[:, 1, 0], y[:, 0])
        assert not plant.failures
    assert capfd.readouterr() == ("", "[error] the bearing seized at 0.05\n")


def test_a_warning_is_no_failure(tmp_path, each_loop):
    source = source_of(drive_fmu(tmp_path / "d.fmu", "warning"))
    assert_allclose(response(source, 10, 1.0)[-1], 1 - np.exp(-0.1))


@pytest.mark.parametrize(
    ("where", "cause"),
    [("instantiate", "could not be instantiated"), ("initialise", "fmi2ExitInitializationMode")],
)
def test_a_failure_to_start_is_reported(tmp_path, each_loop, where, cause):
    with opened(source_of(drive_fmu(tmp_path / "d.fmu", "error", where=where))) as plant:
        run(plant, 2, numbers=[1, 2])
        assert len(plant.failures) == 2
        assert f"{cause} at t = 0 s" in plant.failures[1] and "bearing" in plant.failures[1]


def test_a_lane_that_the_master_ends_is_stepped_no_more(drive, each_loop):
    with opened(source_of(drive)) as plant:
        run(plant, 1, 1.0, numbers=[1, 2])
        plant.failures[0] = "diverged"
        plant.step(1, np.ones((2, 1)))
        assert_allclose(plant.y[:, 0], 1 - np.exp([-0.01, -0.02]))


def test_an_fmu_of_one_instance_gets_a_fresh_binary_for_each_scenario(tmp_path):
    file = drive_fmu(tmp_path / "once.fmu", once=True)
    assert source_of(file).info.max_lanes == 1
    edit_description(file, ('PerProcess="true"', 'PerProcess="false"'))
    with opened(source_of(file)) as plant:
        run(plant, 1, numbers=[1, 2])
        assert "set max_instances = 1" in plant.failures[1]
    with opened(source_of(file, max_instances=1)) as plant:
        for number in range(1, 5):
            assert_allclose(run(plant, 10, 1.0, numbers=[number])[-1], 1 - np.exp(-0.1))


def test_instances_that_share_their_state_in_secret_are_found_out(tmp_path, monkeypatch):
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path / "cache"))
    entries = read_zip(drive_fmu(tmp_path / "shared.fmu", source_only=True))
    code = entries["sources/drive.c"].decode().replace("d->v[W]", "speed")
    code = code.replace("d->v[DIRECT] =", "d->v[W] = speed, d->v[DIRECT] =")
    entries["sources/drive.c"] = f"static double speed;\n{code}"
    file = write_zip(tmp_path / "shared.fmu", entries)
    with opened(source_of(file)) as plant:
        run(plant, 3, 1.0, numbers=[1, 2, 3])
        assert len(plant.failures) == 3 and "set max_instances = 1" in plant.failures[2]
    assert_allclose(response(source_of(file, max_instances=1), 10, 1.0)[-1], 1 - np.exp(-0.1))


@pytest.mark.parametrize(
    ("keys", "lanes"), [({}, 40), ({"interface": "model-exchange"}, 40), ({"max_instances": 1}, 1)]
)
def test_memory_and_handles_stay_flat(drive, keys, lanes):
    def usage():
        gc.collect()
        process = psutil.Process()
        ours = [region for region in process.memory_maps() if "drive" in region.path]
        return process.num_fds(), len(ours), len(gc.get_objects()), process.memory_info().rss

    with opened(source_of(drive, **keys)) as plant:
        for _ in range(5):
            run(plant, 1, numbers=range(lanes))
        readings = [usage()]
        for _ in range(3):
            for _ in range(50):
                run(plant, 1, numbers=range(lanes))
            readings.append(usage())
    files, libraries, objects, memory = np.diff(readings, axis=0).T
    assert files.max() <= 0 and not libraries.any() and objects.max() < 100
    # A leak shows in every round. Python's allocator may take one more arena of 1 MiB in any.
    assert memory.min() < 2**20
